// What senders and recipients do, in simulated time.
import { expect, test } from 'vitest'
import { openHead, sealChunk } from '../../dist/node/sync/direct/parcels/format.js'
import { KEEP_PARCEL_MS } from '../../dist/protocol/parcels/limits.js'
import { Envelope, SignedEnvelope } from '../../dist/protocol/schema/index.js'
import { intercept } from '../simulator/storytelling.js'
import { MapFolder, MIB, noise, play } from './support.js'

const labelsIn = (sent) => sent.flatMap(({ question }) => question.label ?? [])

function sync(machine, prefix, exclude?) {
  machine.folder = new MapFolder(machine.name, prefix, exclude)
  machine.folders = [machine.folder]
}

test('two members that never meet exchange edits through one that only stores, which keeps nothing in the end', () =>
  play(async ({ ann, bob, box, meet, sleep, sent }) => {
    await meet(bob, box)
    ann.folder.save('team/note', 'from Ann')
    ann.folder.save('team/empty', '')
    ann.folder.save('team/film', noise(MIB + 70_000))
    await meet(ann, box)
    expect(ann.folder.parcelsAt).toMatchObject({ 'team/note': [box.name], 'team/film': [box.name] })
    await meet(bob, box)
    expect(['note', 'empty'].map((name) => bob.folder.text(`team/${name}`))).toEqual(['from Ann', ''])
    expect(bob.folder.held.get('team/film').bytes.equals(noise(MIB + 70_000))).toBe(true)
    expect(box.keptBytes()).toBeLessThan(4096)

    bob.folder.save('team/note')
    await sleep()
    await meet(ann, box)
    expect(ann.folder.held.get('team/note').bytes).toBeUndefined()
    expect(labelsIn(sent)).toHaveLength(3)
    for (const member of [ann, bob]) {
      member.folder.store()
      await meet(member, box)
    }
    expect([box.parcels(), box.drive.files.size, ann.folder.parcelsAt]).toEqual([[], 0, {}])
  }))

test('with a quorum no parcel is made, and an idle team asks nothing', () =>
  play(async ({ ann, bob, cat, dan, box, meet, sleep, sent }) => {
    await meet(bob, box)
    await meet(ann, cat, dan, box)
    sent.length = 0
    ann.folder.save('team/note', 'slow to commit')
    await sleep(120_000)
    expect(sent).toEqual([])
    await meet(ann, box)
    expect(box.parcels()).toHaveLength(1)
    sent.length = 0
    await sleep(120_000)
    expect(sent).toEqual([])
  }))

test('a parcel is sealed to just the members that sync its paths, by their latest cards', () =>
  play(async ({ ann, bob, cat, dan, box, meet, sent }) => {
    sync(cat, '', ['team/hr', '*.iso'])
    sync(dan, 'team/hr')
    for (const member of [bob, cat, dan]) await meet(member, box)
    const recipientsOf = async (name) => {
      ann.folder.save(name, name)
      sent.length = 0
      await meet(ann, box)
      const [first] = sent.filter(({ question }) => question.label)
      if (!first) return []
      const { keys } = Envelope.decode(SignedEnvelope.decode(first.question.bytes).envelope)
      expect(keys.map(({ recipient }) => recipient)).toEqual([ann.id, ...first.question.label.recipients])
      ann.folder.store()
      return first.question.label.recipients
    }
    expect(await recipientsOf('team/plan')).toEqual([bob.id, cat.id])
    expect(await recipientsOf('team/hr/pay')).toEqual([bob.id, dan.id])
    expect(await recipientsOf('team/disk.iso')).toEqual([bob.id])

    const old = box.drive.rows.get(`card/${bob.id}`)
    bob.folder.exclude(['plan'])
    cat.folders = []
    // Bob's new card must count as the newer one, though his clock has been set back.
    bob.wallOffsetMs -= 86_400_000
    for (const member of [bob, cat]) await meet(member, box)
    expect(await recipientsOf('team/plan')).toEqual([])

    await meet()
    box.drive.rows.set(`card/${bob.id}`, old)
    expect(await recipientsOf('team/plan')).toEqual([])
    expect(box.drive.rows.get(`card/${bob.id}`)).not.toEqual(old)
  }))

test('it goes to each holder that the sender meets, but not to one that syncs the path', () =>
  play(async ({ ann, bob, cat, dan, box, meet }) => {
    await meet(bob, cat, dan)
    sync(cat, 'team')
    await meet(cat, dan)
    ann.folder.save('team/a', 'a')
    await meet(ann, cat)
    expect(cat.parcels()).toEqual([])
    await meet(ann, cat, dan)
    expect(ann.folder.parcelsAt).toEqual({ 'team/a': [dan.name] })
    await meet(ann, box)
    expect(ann.folder.parcelsAt).toEqual({ 'team/a': [box.name, dan.name] })
  }))

test('of three holders it takes the one that only stores, and the one that has been up most', () =>
  play(
    async ({ ann, bob, cat, dan, box, meet }) => {
      await meet(bob, dan)
      await meet(ann, dan)
      await meet(ann, cat, dan, box)
      ann.folder.save('team/b', 'b')
      await meet(ann, cat, dan, box)
      expect(ann.folder.parcelsAt['team/b']).toEqual([box.name, dan.name])
    },
    { code: { k: 3, r: 3, w: 5, n: 5 } },
  ))

test('nothing is sent twice after a restart, beside a small save, or by a member that got it second hand', () =>
  play(async ({ ann, bob, cat, box, meet, sleep, bytesOf }) => {
    sync(cat, 'team')
    for (const member of [bob, cat]) await meet(member, box)
    ann.folder.save('team/big', noise(500_000))
    await meet(ann, box)
    const once = bytesOf('putParcel')
    await meet()
    await meet(ann, box)
    await meet(cat, box)
    await sleep(100_000)
    await meet(bob, box)
    await meet(ann, box)
    expect(bytesOf('putParcel')).toBe(once)
    ann.folder.save('team/small', 'small')
    await sleep()
    expect(bytesOf('putParcel') - once).toBeLessThan(4096)
    expect(box.parcels()).toHaveLength(2)
  }))

test('an edit is passed on by a member that got it, though its author never returns', () =>
  play(async ({ ann, bob, cat, dan, box, meet }) => {
    sync(cat, 'team')
    await meet(bob, box)
    await meet(cat, dan)
    ann.folder.save('team/note', 'from Ann')
    await meet(ann, box)
    await meet(bob, box)
    await meet(bob, dan)
    await meet(cat, dan)
    expect(cat.folder.text('team/note')).toBe('from Ann')
  }))

test('a file that keeps changing goes seldom, and each parcel replaces the last', () =>
  play(async ({ ann, bob, box, meet, sleep, sent }) => {
    await meet(bob, box)
    await meet(ann, box)
    for (let line = 1; line <= 240; line++) {
      ann.folder.save('team/log', `line ${line}`)
      await sleep(500)
      expect(box.parcels().length).toBeLessThanOrEqual(2)
    }
    expect(labelsIn(sent).length).toBeGreaterThan(4)
    expect(labelsIn(sent).length).toBeLessThan(10)
    await sleep(35_000)
    expect(box.parcels()).toHaveLength(1)
    await meet(bob, box)
    expect(bob.folder.text('team/log')).toBe('line 240')
  }))

test('the deletion in a rename waits for the content under the new name, and a note waits for neither', () =>
  play(async ({ ann, bob, box, meet, until, world }) => {
    await meet(bob, box)
    world.connect(ann, { upKbit: 400 })
    ann.folder.save('team/old')
    ann.folder.save('team/new', noise(2 * MIB), 'team/old')
    await meet(ann, box)
    ann.folder.save('team/note', 'note')
    await until(() => ann.folder.parcelsAt['team/note'])
    await meet(bob, box)
    expect([...bob.folder.held.keys()]).toEqual(['team/note'])
  }))

test.each(['sender', 'holder'])(
  'an upload and a download go on where they were when the %s is killed',
  (victim) =>
    play(async ({ ann, bob, box, meet, only, until, bytesOf, world }) => {
      const bytes = noise(2 * MIB)
      for (const member of [ann, bob]) world.connect(member, { upKbit: 2000, downKbit: 2000 })
      await meet(bob, box)
      ann.folder.save('team/film', bytes)
      for (const [member, kind] of [
        [ann, 'putParcel'],
        [bob, 'getParcel'],
      ]) {
        only(member, box)
        await until(() => bytesOf(kind) > 0.7 * bytes.length)
        await meet(victim === 'holder' || member === bob ? member : box)
        await meet(member, box)
        expect(bytesOf(kind)).toBeLessThan(1.25 * bytes.length)
      }
      expect(bob.folder.held.get('team/film').bytes.equals(bytes)).toBe(true)
      expect([box.parcels().length, box.drive.files.size]).toEqual([1, 1])
    }),
)

test('a holder that is killed at any step of its disk loses nothing for good, and leaves nothing behind', async () => {
  for (let fatal = 1, steps = Infinity; fatal <= steps; fatal++) {
    await play(
      async ({ ann, bob, box, meet, only, sleep, world }) => {
        await meet(bob, box)
        await meet(ann, box)
        steps = 0
        world.onDiskStep = (machine) => machine === box && ++steps === fatal && world.crash(box)
        ann.folder.save('team/note', noise(40_000))
        const meetUntilUp = async (member) => {
          do await meet(member, box)
          while (!box.run)
        }
        for (const member of [ann, bob]) await meetUntilUp(member)
        expect(bob.folder.text('team/note')).toBe(noise(40_000).toString())
        ann.folder.store()
        await meetUntilUp(ann)
        only(box)
        await sleep()
        expect([box.parcels(), box.drive.files.size]).toEqual([[], 0])
      },
      { seed: fatal },
    )
  }
})

test('a holder that refuses is asked ever more seldom, and still gets what fits', () =>
  play(async ({ ann, bob, box, meet, sleep, sent }) => {
    await meet(bob, box)
    box.drive.roomBytes = 17 * MIB
    ann.folder.save('team/old')
    ann.folder.save('team/film', noise(MIB + 1), 'team/old')
    await meet(ann, box)
    ann.folder.save('team/note', 'note')
    await sleep(200_000)
    expect(Object.keys(ann.folder.parcelsAt)).toEqual(['team/note'])
    expect(labelsIn(sent).length).toBeLessThan(10)
  }))

test('an edit that a new rule keeps back is taken out of its parcel', () =>
  play(async ({ ann, bob, box, meet }) => {
    await meet(bob, box)
    ann.folder.save('team/note', 'note')
    ann.folder.save('team/secret', 'secret')
    await meet(ann, box)
    expect(box.parcels()).toHaveLength(1)
    ann.folder.withheld = 'team/secret'
    ann.folder.held.delete('team/secret')
    await meet()
    await meet(ann, box)
    await meet(bob, box)
    expect([...bob.folder.held.keys()]).toEqual(['team/note'])
  }))

test('a paused folder sends and takes nothing, and its parcels wait', () =>
  play(async ({ ann, bob, box, meet }) => {
    bob.folder.isSharing = ann.folder.isSharing = false
    await meet(bob, box)
    ann.folder.save('team/note', 'note')
    await meet(ann, box)
    expect(box.parcels()).toEqual([])
    await meet()
    ann.folder.isSharing = true
    await meet(ann, box)
    await meet(bob, box)
    expect(bob.folder.held.size).toBe(0)
    await meet()
    bob.folder.isSharing = true
    await meet(bob, box)
    expect(bob.folder.text('team/note')).toBe('note')
  }))

test('a member that has taken a parcel gets the edits again once it adds the folder anew', () =>
  play(async ({ ann, bob, box, meet }) => {
    await meet(bob, box)
    ann.folder.save('team/note', 'note')
    for (const member of [ann, bob]) await meet(member, box)
    bob.folders = []
    await meet(bob, box)
    sync(bob, 'team')
    for (const member of [bob, ann, bob]) await meet(member, box)
    expect(bob.folder.text('team/note')).toBe('note')
  }))

const flipAt = (bytes, at) => Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1)
const CHUNK = 16 * 1024 + 28
/** Each gets the parcel's file, its head's length, and the file of an earlier parcel of the same size. */
const HARMS = {
  'a bit of its head': (bytes) => flipAt(bytes, 500),
  'a bit of its signature': (bytes, head) => flipAt(bytes, head - 1),
  'a bit of its body': (bytes, head) => flipAt(bytes, head + CHUNK + 100),
  'its end': (bytes, head) => bytes.subarray(0, head + CHUNK),
  'the order of its chunks': (bytes, head) =>
    Buffer.concat(
      [[0, head], [head + CHUNK, head + 2 * CHUNK], [head, head + CHUNK], [head + 2 * CHUNK]].map((range) =>
        bytes.subarray(...range),
      ),
    ),
  "another parcel's body": (bytes, head, earlier) =>
    Buffer.concat([bytes.subarray(0, head), earlier.subarray(head)]),
  'all of another parcel': (_bytes, _head, earlier) => earlier,
}

test.each(Object.keys(HARMS))('a parcel is refused, and sent again, if its holder changes %s', (harm) =>
  play(async ({ ann, bob, box, meet, sent }) => {
    await meet(bob, box)
    const files = []
    for (const seed of [1, 2]) {
      ann.folder.save('team/plan', noise(40_000, seed))
      await meet(ann, box)
      files.push(...box.drive.files.values())
    }
    const [earlier, file] = files
    file.seen = file.durable = HARMS[harm](file.seen, labelsIn(sent)[1].headBytes, earlier.seen)
    await meet(bob, box)
    expect([bob.folder.held.size, box.parcels()]).toEqual([0, []])
    for (const member of [ann, bob]) await meet(member, box)
    expect(bob.folder.text('team/plan')).toBe(noise(40_000, 2).toString())
  }),
)

test("a recipient that has the key cannot put other content under the sender's name", () =>
  play(async ({ ann, bob, box, meet, sent, world }) => {
    await meet(bob, box)
    ann.folder.save('team/plan', 'pay Ann')
    await meet(ann, box)
    const [[id], [file], [{ headBytes, size }]] = [box.parcels(), box.drive.files.values(), labelsIn(sent)]
    const head = file.seen.subarray(0, headBytes)
    const parcel = await openHead(ann.run.member.neighbours, { id, sender: ann.id, size }, head)
    const forged = Buffer.concat([Buffer.from('pay Eve')], parcel.bodyBytes)
    file.seen = file.durable = Buffer.concat([head, sealChunk(parcel, 0, forged, world.chance.fill)])
    await meet(bob, box)
    expect([bob.folder.held.size, bob.folder.failures]).toEqual([0, [`its parcel at ${box.name} is damaged`]])
  }))

test("a parcel that is shown under another's id is refused", () =>
  play(async ({ ann, bob, box, meet, sent }) => {
    await meet(bob, box)
    ann.folder.save('team/gone')
    await meet(ann, box)
    const [[id], [file], [{ headBytes, size }]] = [box.parcels(), box.drive.files.values(), labelsIn(sent)]
    const open = (listed) =>
      openHead(
        ann.run.member.neighbours,
        { id, sender: ann.id, size, ...listed },
        file.seen.subarray(0, headBytes),
      )
    expect(await open({})).toMatchObject({ offers: [{ name: 'team/gone' }] })
    for (const listed of [{ id: '1'.repeat(32) }, { sender: bob.id }, { size: size + 1 }])
      expect(await open(listed)).toBeUndefined()
  }))

test('a parcel is ignored if it is shown again after its time, or its sender has been revoked', () =>
  play(async ({ ann, bob, cat, dan, box, meet, only, sleep }) => {
    await meet(bob, box)
    ann.folder.save('team/plan', 'plan')
    await meet(ann, box)
    bob.wallOffsetMs += KEEP_PARCEL_MS
    await meet(bob, box)
    expect(bob.folder.held.size).toBe(0)
    bob.wallOffsetMs -= KEEP_PARCEL_MS

    // The holder goes on answering as it did before the revocation.
    const replies = new Map()
    const keyOf = ({ listParcels, getParcel }) => JSON.stringify(listParcels ? 'list' : getParcel)
    const [id] = box.parcels()
    const request = { id: 1, storeId: '0'.repeat(32), term: 1 }
    const ask = async (question) => {
      const response = await box.run.member.handle(bob.id, { ...request, ...question })
      replies.set(keyOf(question), response)
      return response
    }
    const [{ headBytes, size }] = (await ask({ listParcels: { after: '', pageBytes: 0 } })).listParcels
      .parcels
    await ask({ getParcel: { id, offset: 0, length: headBytes } })
    await ask({ getParcel: { id, offset: headBytes, length: size - headBytes } })
    bob.folder.isSharing = false
    only(box)
    intercept(box, (question, answer, from) => (from === bob.id && replies.get(keyOf(question))) || answer())
    await meet(bob, cat, dan, box)
    await cat.run.member.fleet.revoke(ann.name)
    await sleep()
    bob.folder.isSharing = true
    bob.folder.store()
    await sleep()
    expect(bob.folder.held.size).toBe(0)
  }))

test('a holder that answers with rubbish is asked no more often than it is pinged', () =>
  play(async ({ ann, bob, box, meet, only, sleep, sent, world }) => {
    await meet(bob, box)
    only(box)
    const listed = { sender: ann.id, size: 9, headBytes: 9, receivedBytes: 9, takenBy: [] }
    const parcels = [
      { ...listed, id: '1'.repeat(32) },
      { ...listed, id: '2'.repeat(32), headBytes: 2 ** 31, receivedBytes: 2 ** 31 },
      { ...listed, id: '3'.repeat(32), sender: 'nobody' },
      { ...listed, id: '../..' },
    ]
    const cards = [ann, bob].map(({ id }) => ({ owner: id, serial: 2 ** 50 }))
    intercept(box, async (request, answer) => {
      const response = await answer()
      const rubbish = {
        listParcels: { parcels, cards, more: false, digest: world.chance.below(99) },
        getParcel: { bytes: noise(9) },
        card: { card: noise(99) },
      }
      const kind = Object.keys(rubbish).find((each) => request[each])
      return kind ? { id: response.id, epoch: 1, [kind]: rubbish[kind] } : response
    })
    await meet(bob, box)
    sent.length = 0
    await sleep(50_000)
    expect(new Set(sent.map(({ kind }) => kind))).toEqual(new Set(['listParcels', 'card']))
    expect(sent.length).toBeLessThanOrEqual(33)
    expect(bob.folder.held.size).toBe(0)
  }))
