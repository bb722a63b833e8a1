import { randomBytes } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { expect, test } from 'vitest'
import { createNode, foundStore } from '../../node/index.ts'
import { framed } from '../../node/transport/frames.ts'
import { MAX_FRAME_BYTES, MAX_REQUESTS_IN_FLIGHT, MAX_STAGED_PER_OBJECT } from '../../protocol/limits.ts'
import { unusedRecord } from '../../protocol/records.ts'
import { Request } from '../../protocol/schema/index.ts'
import { foundedForTest } from './founded.ts'
import { expectContent } from './support.ts'

const newId = () => randomBytes(16).toString('hex')
const ballot = () => ({ generation: 0, round: 1, proposer: newId() })
const closed = (stream) => new Promise((resolve) => stream.addEventListener('close', resolve))

async function smallStore() {
  const founded = await foundedForTest(
    { k: 1, r: 2, w: 1, n: 2 },
    { peer: 'member', shelf: 'storage', spare: 'storage', client: 'client' },
  )
  await founded.start('peer', 'shelf')
  const { store } = founded.nodes.peer
  await store.put('file', 'content')
  const stillServes = async () => {
    await store.patch('file', 'C', { offset: 0 })
    await expectContent(store, 'file', 'Content')
  }
  return { ...founded, stillServes }
}

/** One well-formed request of every kind that gives something away or changes something. */
async function everyRequest(member) {
  const [{ objectId, state }] = (await member.ask({ list: {} })).list.objects
  const record = state.committed
  const next = { ...record, step: record.step + 1, writeId: newId() }
  return [
    { share: {} },
    { list: {} },
    { chores: {} },
    { read: { objectId } },
    { history: { objectId } },
    { move: { objectId } },
    { symbol: { record, ranges: [{ offset: 0, length: 10 }] } },
    { prepare: { objectId, ballot: ballot() } },
    { accept: { base: record, record: next, ballot: { ...ballot(), round: 1e6 } } },
    { commit: { record: next } },
    { checkpoint: { writeId: newId() } },
    { resume: { base: record, writeId: newId(), attempt: newId(), from: { sequence: 1 } } },
    { discard: { writeId: newId() } },
    { stage: { base: record, writeId: newId(), bodyId: record.bodyId, kind: 'UPDATE', last: true } },
    { repair: { record, extents: [{ offset: 0, bytes: randomBytes(4) }] } },
    { hold: { objectId, holder: newId() } },
    { abandon: { objectId } },
    { claim: { orphan: { objectId, bodyId: record.bodyId } } },
    { fence: { generation: 5 } },
    { reinstate: { done: true } },
  ]
}

test.each(['stranger', 'spare'])('a %s gets nothing and changes nothing', async (who) => {
  const { speakAs, stillServes } = await smallStore()
  const member = await speakAs('client', 'peer')
  const outsider = await speakAs(who, 'peer')
  const before = await member.ask({ list: {} })
  for (const request of await everyRequest(member)) {
    const { id, epoch, refusal, ...rest } = await outsider.ask(request)
    expect([refusal.reason, rest]).toEqual(['NOT_ALLOWED', {}])
  }
  expect((await member.ask({ list: {} })).list).toEqual(before.list)
  expect((await member.ask({ share: {} })).share.share).toHaveLength(32)
  await stillServes()
})

test('a member that only stores cannot read, and says so', async () => {
  const { nodes } = await smallStore()
  await expect(nodes.shelf.store.get('file')).rejects.toMatchObject({ name: 'NotAllowedError' })
  expect(await nodes.shelf.store.status()).toMatchObject({ canRead: false, canWrite: false })
})

test('another store is refused, and so is another term', async () => {
  const { speakAs } = await smallStore()
  const { ask } = await speakAs('client', 'peer')
  expect((await ask({ storeId: newId(), share: {} })).refusal.reason).toBe('NOT_ALLOWED')
  for (const term of [0, 2])
    expect(await ask({ term, share: {} })).toMatchObject({ epoch: 1, refusal: { reason: 'OTHER_TERM' } })
})

test('malformed and out-of-order requests are refused, and the peer goes on serving', async () => {
  const { speakAs, stillServes } = await smallStore()
  const { ask } = await speakAs('client', 'peer')
  const record = (await ask({ list: {} })).list.objects[0].state.committed
  const stage = (fields) => ({
    stage: { base: unusedRecord(newId()), writeId: newId(), bodyId: newId(), kind: 'CREATE', ...fields },
  })
  const bytes = randomBytes(8)
  const refusals = [
    ['MALFORMED', {}],
    ['MALFORMED', { share: {}, ping: {} }],
    ['MALFORMED', { read: { objectId: '../../etc' } }],
    ['MALFORMED', { prepare: { objectId: newId() } }],
    ['MALFORMED', { commit: {} }],
    ['MALFORMED', { commit: { record: { ...record, holdings: [] } } }],
    [
      'MALFORMED',
      { accept: { base: record, record: { ...record, step: record.step + 2 }, ballot: ballot() } },
    ],
    ['MALFORMED', { symbol: { record, ranges: [{ offset: 0, length: MAX_FRAME_BYTES }] } }],
    ['MALFORMED', { repair: { record, extents: [{ offset: 2 ** 30, bytes }] } }],
    ['MALFORMED', stage({ writeId: '../escape' })],
    ['MALFORMED', stage({ extents: [{ offset: 2 ** 50, bytes }] })],
    [
      'MALFORMED',
      stage({
        extents: [
          { offset: 0, bytes },
          { offset: 4, bytes },
        ],
      }),
    ],
    ['MALFORMED', stage({ extents: [{ offset: 0, bytes }], last: true, length: 4 })],
    ['FAILED', stage({ sequence: 3, last: true })],
    ['FAILED', stage({ sequence: 1_000_000 })],
    ['STALE', stage({ base: unusedRecord(record.objectId), last: true })],
  ]
  for (const [reason, request] of refusals)
    expect((await ask(request)).refusal?.reason, JSON.stringify(request)).toBe(reason)

  const base = unusedRecord(newId())
  for (let count = 0; count < MAX_STAGED_PER_OBJECT; count++)
    expect((await ask(stage({ base, last: true }))).stage).toEqual({})
  expect((await ask(stage({ base, last: true }))).refusal.reason).toBe('BUSY')
  await stillServes()
})

test('a stream that breaks a limit is ended, and the peer goes on serving', async () => {
  const { speakAs, stillServes } = await smallStore()
  const { openStream, envelope, ask } = await speakAs('client', 'peer')
  const record = (await ask({ list: {} })).list.objects[0].state.committed
  const many = (count, request) =>
    Buffer.concat(Array(count).fill(framed(Request.encode({ ...envelope, ...request })).subarray()))
  const breaches = [
    Buffer.of(0, 0x10, 0, 1),
    Buffer.of(0xff, 0xff, 0xff, 0xff),
    framed(Buffer.alloc(100, 0xff)),
    many(MAX_REQUESTS_IN_FLIGHT + 1, { ping: {} }),
    many(8, { symbol: { record, ranges: [{ offset: 0, length: 500_000 }] } }),
  ]
  for (const bytes of breaches) {
    const stream = await openStream()
    stream.send(bytes)
    await closed(stream)
    expect(stream.status).toBe('reset')
  }
  await stillServes()
})

test('a directory belongs to one node, one identity and one store, in a format that it names', async () => {
  const { initOf, keys, configuration, stop, root } = await smallStore()
  const fails = (init, name, message) =>
    expect(createNode({ ...initOf('shelf'), ...init })).rejects.toMatchObject({
      name,
      message: expect.stringMatching(message),
    })
  await fails({}, 'DirectoryInUseError', /in use/)
  await stop('shelf')
  await fails({ privateKey: keys.client }, 'InvalidInputError', /belongs to/)
  await fails({ privateKey: await generateKeyPair('Ed25519') }, 'NotAllowedError', /not a member/)
  await fails({ configuration: await foundStore(configuration) }, 'InvalidInputError', /another store/)
  await fails({ configuration: { ...configuration, code: undefined } }, 'FormatError', /"code"/)
  await fails(
    { directory: join(root, 'new'), configuration: undefined },
    'InvalidInputError',
    /holds no store/,
  )
  await fails({ listen: initOf('shelf').addresses.peer }, 'AddressInUseError', /^[^\n]+in use[^\n]+$/)
  await fails({ listen: ['localhost:80'] }, 'InvalidInputError', /not a multiaddr/)
  await (await createNode({ ...initOf('shelf'), configuration: undefined })).stop()

  const manifest = join(root, 'shelf', 'manifest.json')
  await writeFile(manifest, JSON.stringify({ ...JSON.parse(await readFile(manifest, 'utf8')), format: 4 }))
  await fails({}, 'FormatError', /disk format 4/)
})

test('a store cannot be founded on members that do not fit', async () => {
  const { configuration } = await foundedForTest({ k: 1, r: 1, w: 2, n: 2 }, { a: 'member', b: 'member' })
  const { code, members } = configuration
  const [a, b] = members
  await expect(foundStore({ members })).rejects.toThrow(/needs 5 members/)
  await expect(foundStore({ code: { ...code, w: 1 }, members })).rejects.toMatchObject({
    name: 'InvalidCodeError',
  })
  await expect(foundStore({ code, members: [a, { ...b, name: 'a' }] })).rejects.toThrow(
    /two members have the name/,
  )
  await expect(foundStore({ code, members: [a, { ...b, name: 'b\n' }] })).rejects.toThrow(/needs a name/)
  await expect(foundStore({ code, members: [a, { ...b, id: 'b' }] })).rejects.toThrow(
    /not an Ed25519 peer id/,
  )
  await expect(foundStore({ code, members: [a, { ...b, role: 'admin' }] })).rejects.toThrow(/needs a role/)
})

test('a member that only stores cannot take a vote away', async () => {
  const { speakAs, stillServes } = await smallStore()
  const { ask } = await speakAs('spare', 'peer')
  expect((await ask({ ping: {}, mark: { runId: newId(), changes: 1 } })).ping.rebuilding).toBe(false)
  await stillServes()
})

test('a stream that fails before it is read rejects the write', async () => {
  const { nodes, root } = await smallStore()
  await expect(nodes.peer.store.put('x', createReadStream(join(root, 'missing')))).rejects.toMatchObject({
    code: 'ENOENT',
  })
})
