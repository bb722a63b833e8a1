// A holder, asked directly.
import { expect, test } from 'vitest'
import { sealEnvelope } from '../../dist/protocol/parcels/envelope.js'
import { HELD_IN_ALL, HELD_PER_SENDER, KEEP_PARCEL_MS } from '../../dist/protocol/parcels/limits.js'
import { MIB, noise, play } from './support.js'

const idOf = (number) => number.toString(16).padStart(32, '0')
const NONE = { taken: [], stored: [], dropped: [] }
const list = (asker, holder) => asker.ask(holder, 'listParcels', { after: '', pageBytes: 0 })
const get = (asker, holder, id, length = 10) => asker.ask(holder, 'getParcel', { id, offset: 0, length })

function leave(sender, holder, id, recipients, { size = 100, bytes = noise(size) } = {}) {
  const label = { recipients: recipients.map((each) => each.id), size, headBytes: 10 }
  return sender.ask(holder, 'putParcel', { id, label, offset: 0, bytes })
}

async function cardOf({ run }, serial, world) {
  const content = { id: String(serial), recipients: [], message: new Uint8Array() }
  return (await sealEnvelope(run.member.neighbours, 'card', content, world.chance.fill)).signed
}

test('a parcel is only for its sender and its recipients, and a storage member asks nothing', () =>
  play(async ({ ann, bob, cat, box, dan, only }) => {
    only(ann, bob, cat, box, dan)
    const id = idOf(1)
    await leave(ann, dan, id, [bob])
    expect(Buffer.from((await get(bob, dan, id, 100)).bytes)).toEqual(noise(100))
    expect((await list(cat, dan)).parcels).toEqual([])
    await expect(get(cat, dan, id)).rejects.toThrow('no such parcel')
    await expect(leave(bob, dan, id, [ann])).rejects.toThrow('no such parcel')
    await cat.ask(dan, 'releaseParcels', { taken: [id], stored: [id], dropped: [id] })
    expect((await list(ann, dan)).parcels).toMatchObject([{ id, takenBy: [], isReceipt: false }])

    await expect(leave(ann, dan, idOf(2), [box])).rejects.toThrow('one that may read')
    await expect(leave(box, dan, idOf(2), [bob])).rejects.toThrow('only stores')
    await expect(list(box, dan)).rejects.toThrow('only stores')
    await expect(get(box, dan, id)).rejects.toThrow('only stores')
    await expect(box.ask(dan, 'card', { owner: ann.id })).rejects.toThrow('only stores')
  }))

test('malformed requests are refused, and leave nothing', () =>
  play(async ({ ann, bob, box, only }) => {
    only(ann, box)
    await expect(leave(ann, box, '../rows.mdb', [bob])).rejects.toThrow('no valid piece')
    await expect(leave(ann, box, idOf(1), [])).rejects.toThrow('no valid label')
    await expect(leave(ann, box, idOf(1), [bob], { size: 5 })).rejects.toThrow('no valid label')
    expect(box.parcels()).toEqual([])
    await expect(leave(ann, box, idOf(1), [bob], { bytes: noise(101) })).rejects.toThrow('no valid piece')
    await expect(get(ann, box, idOf(1), MIB)).rejects.toThrow('no valid range')
    await expect(get(ann, box, idOf(1))).rejects.toThrow('no such parcel')
    expect(box.keptBytes()).toBe(0)
  }))

test('pieces may come twice and in any order, and only a whole parcel is shown', () =>
  play(async ({ ann, bob, box, only }) => {
    only(ann, bob, box)
    const [id, bytes] = [idOf(1), noise(100)]
    const put = async (offset, piece) =>
      (await ann.ask(box, 'putParcel', { id, offset, bytes: piece })).receivedBytes
    await leave(ann, box, id, [bob], { bytes: bytes.subarray(0, 20) })
    expect(await put(60, bytes.subarray(60))).toBe(20)
    expect((await list(bob, box)).parcels).toEqual([])
    expect(await put(10, bytes.subarray(10, 60))).toBe(100)
    expect(await put(0, Buffer.alloc(100))).toBe(100)
    only(ann, bob)
    only(ann, bob, box)
    expect(Buffer.from((await get(bob, box, id, 100)).bytes)).toEqual(bytes)
  }))

test('the content goes once all have taken it, and the rest when its sender says so or it is old', () =>
  play(async ({ ann, bob, cat, box, only, sleep }) => {
    only(ann, bob, cat, box)
    for (const number of [1, 2, 3]) await leave(ann, box, idOf(number), [bob, cat])
    await bob.ask(box, 'releaseParcels', { ...NONE, taken: [idOf(1)], stored: [idOf(2)] })
    expect(box.keptBytes()).toBe(210)
    await cat.ask(box, 'releaseParcels', { ...NONE, taken: [idOf(1)] })
    expect(box.keptBytes()).toBe(120)
    await expect(get(cat, box, idOf(1), 11)).rejects.toThrow('no such parcel')
    await ann.ask(box, 'releaseParcels', { ...NONE, dropped: [idOf(1)] })
    only(box)
    box.wallOffsetMs += KEEP_PARCEL_MS - 60_000
    await sleep()
    expect(box.parcels()).toEqual([idOf(2), idOf(3)])
    box.wallOffsetMs += 60_000
    await sleep()
    expect([box.parcels(), box.drive.files.size]).toEqual([[], 0])
  }))

test('bytes and counts are bounded for each sender and in all, and a listing comes in pages', () =>
  play(async ({ ann, bob, cat, dan, box, only }) => {
    only(ann, bob, cat, dan, box)
    const announce = (sender, number, size) =>
      leave(sender, box, idOf(number), [bob], { size, bytes: noise(10) })
    await announce(ann, 1, HELD_PER_SENDER.bytes)
    await expect(announce(ann, 2, 10)).rejects.toThrow('as many parcels from this member')
    await ann.ask(box, 'releaseParcels', { ...NONE, dropped: [idOf(1)] })

    // Five members cannot reach the real limits in all.
    const real = [{ ...HELD_PER_SENDER }, { ...HELD_IN_ALL }]
    try {
      HELD_PER_SENDER.count = 150
      Object.assign(HELD_IN_ALL, { count: 152, bytes: 1600 })
      await Promise.all(Array.from({ length: 150 }, (_, number) => announce(ann, number, 10)))
      await expect(announce(ann, 200, 10)).rejects.toThrow('as many parcels from this member')
      await expect(announce(cat, 200, 101)).rejects.toThrow('as many parcels in all')
      for (const number of [201, 202]) await announce(cat, number, 10)
      await expect(announce(dan, 203, 10)).rejects.toThrow('as many parcels in all')
    } finally {
      Object.assign(HELD_PER_SENDER, real[0])
      Object.assign(HELD_IN_ALL, real[1])
    }
    const first = await list(bob, box)
    const second = await bob.ask(box, 'listParcels', { after: first.parcels.at(-1).id, pageBytes: 0 })
    expect([first.more, second.more, first.parcels.length + second.parcels.length]).toEqual([
      true,
      false,
      152,
    ])
  }))

test("a parcel needs room to spare, and gives way to the store's data before any history does", () =>
  play(async ({ ann, bob, cat, dan, box, only, meet, sleep, world }) => {
    await meet(ann, bob, cat, box)
    const store = ann.run.member.coordinator
    for (const text of ['one', 'two']) await store.put('plan', { open: () => [Buffer.from(text)] })
    await sleep()
    const historyOf = () => box.drive.keys('history/').length + box.drive.keys('expiring-delta/').length
    const history = historyOf()
    expect(history).toBeGreaterThan(0)
    box.drive.roomBytes = MIB
    await expect(leave(ann, box, idOf(1), [bob])).rejects.toThrow('its disk is full')
    box.drive.roomBytes = Infinity
    await leave(ann, box, idOf(1), [bob], { size: 100_000 })

    const hasParcel = () => box.parcels().length > 0
    Object.defineProperty(box.drive, 'roomBytes', {
      get: () => (hasParcel() ? 0 : Infinity),
      configurable: true,
    })
    await store.put('big', { open: () => [noise(50_000)], size: 50_000 })
    expect([hasParcel(), historyOf()]).toEqual([false, history])

    only(ann, dan)
    await leave(ann, dan, idOf(1), [bob])
    dan.drive.roomBytes = -1
    await sleep()
    expect([dan.parcels(), world.internalErrors]).toEqual([[], []])
  }))

test("a revoked member's parcels and card are dropped, and it gets and leaves none", () =>
  play(async ({ ann, bob, cat, dan, box, meet, sleep }) => {
    await meet(ann, bob, cat, dan, box)
    await Promise.all([ann, bob].map(({ run }) => run.parcels.stop()))
    await leave(ann, box, idOf(1), [bob])
    await leave(bob, box, idOf(2), [ann])
    expect(box.drive.keys('card/')).toContain(`card/${ann.id}`)
    await cat.run.member.fleet.revoke(ann.name)
    expect((await list(bob, box)).parcels).toMatchObject([{ id: idOf(2) }])
    const request = {
      id: 1,
      storeId: '0'.repeat(32),
      term: 1,
      getParcel: { id: idOf(2), offset: 0, length: 9 },
    }
    expect(await box.run.member.handle(ann.id, request)).toMatchObject({ refusal: { reason: 'NOT_ALLOWED' } })
    await sleep()
    expect([box.parcels(), box.keptBytes()]).toEqual([[idOf(2)], 10])
    expect(box.drive.keys('card/')).toEqual([`card/${bob.id}`])
  }))

test('a card counts only if its owner signed it, and an old one replaces no newer one', () =>
  play(async ({ cat, dan, box, only, world }) => {
    only(cat, dan, box)
    const [older, newer] = [await cardOf(cat, 9, world), await cardOf(cat, 10, world)]
    const forged = await cardOf(dan, 11, world)
    await dan.ask(box, 'card', { owner: cat.id, card: newer })
    only(cat, dan)
    only(cat, dan, box)
    await dan.ask(box, 'card', { owner: cat.id, card: older })
    await expect(dan.ask(box, 'card', { owner: cat.id, card: forged })).rejects.toThrow(
      'its owner has signed',
    )
    expect(Buffer.from((await dan.ask(box, 'card', { owner: cat.id })).card)).toEqual(Buffer.from(newer))
  }))

test('a parcel whose row is garbled or whose file is lost is dropped whole', () =>
  play(async ({ ann, bob, box, only, meet }) => {
    only(ann, box)
    for (const number of [1, 2]) await leave(ann, box, idOf(number), [bob])
    only()
    box.drive.rows.set(`parcel/${idOf(1)}`, noise(40))
    box.drive.files.delete(`${idOf(2)}.parcel`)
    await meet(bob, box)
    expect([box.parcels(), box.drive.files.size]).toEqual([[], 0])
  }))
