import * as fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { MAX_OPEN_SOURCES, MAX_SERVED_AT_ONCE } from '../../node/sync/direct/content/limits.ts'
import { StaleError } from '../../node/sync/errors.ts'
import { KIB, MIB, noise, spliced, useMembers } from './content-support.ts'

const world = useMembers(3)

const flipped = ({ bytes }) => ({ bytes: bytes.map((byte) => byte ^ 1) })

describe('fetching', () => {
  test.each([0, 1, 8 * KIB, 64 * KIB, 64 * KIB + 1, MIB + 5])(
    '%i bytes arrive, and cross once',
    async (size) => {
      const [ann, bob] = world.members()
      await bob.fetch(ann.save('file', noise(1, size)), [ann])
      expect(bob.received()).toBe(size + (size > 64 * KIB ? 32 * Math.ceil(size / (64 * KIB)) : 0))
      expect(ann.exchange.lastServedMs > -Infinity).toBe(size > 0)
      if (size > 0) expect(bob.progress).toEqual({ doneBytes: size, totalBytes: size, skippedBytes: 0 })
    },
  )

  test('small files share requests, and one that is missing fails alone', async () => {
    const [ann, bob] = world.members()
    const offers = Array.from({ length: 60 }, (_, index) => ann.save(`${index}`, noise(index, 200)))
    fs.rmSync(ann.path('7'))
    const results = await Promise.allSettled(offers.map((offer) => bob.fetch(offer, [ann])))
    expect(results.flatMap(({ reason }, index) => (reason ? [[index, reason.name]] : []))).toEqual([
      [7, 'StaleError'],
    ])
    expect(bob.requestCount).toBeLessThan(6)
    expect(ann.mostOpen).toBeLessThanOrEqual(MAX_SERVED_AT_ONCE)
  })

  test('a log that has grown is served as far as it was hashed', async () => {
    const [ann, bob] = world.members()
    const offer = ann.save('log', noise(1, 200_000))
    fs.appendFileSync(ann.path('log'), 'another line')
    await bob.fetch(offer, [ann])
  })

  test('a folder that is not sharing gives nothing', async () => {
    const [ann, bob] = world.members()
    ann.isSharing = false
    await expect(bob.fetch(ann.save('file', 'secret'), [ann])).rejects.toThrow(StaleError)
    expect(bob.received()).toBe(0)
  })

  test('the author is spared when another member has the content', async () => {
    const [ann, bob, carol] = world.members()
    const offer = ann.save('file', noise(1, 100 * KIB))
    await bob.fetch(offer, [ann])
    await carol.fetch(offer, [ann, bob])
    expect(carol.received(ann)).toBe(0)
  })

  test('an abort ends a download whose holder does not answer', async () => {
    const [ann, bob] = world.members()
    const [stop, answer] = [new AbortController(), Promise.withResolvers()]
    ann.distort = (part) => {
      stop.abort(new Error('paused'))
      return answer.promise.then(() => part)
    }
    await expect(bob.fetch(ann.save('file', noise(1, MIB)), [ann], { signal: stop.signal })).rejects.toThrow(
      'paused',
    )
    answer.resolve()
  })
})

describe('a holder that fails', () => {
  const isLate = ({ view, offset }) => view === 'BYTES' && offset >= MIB
  test.each([
    ['gives wrong bytes', (part, read) => (isLate(read) ? flipped(part) : part)],
    ['gives short bytes', (part, read) => (isLate(read) ? { bytes: part.bytes.subarray(1) } : part)],
    [
      'gives more than was asked',
      (part, read) => (isLate(read) ? { bytes: noise(0, read.length + 1) } : part),
    ],
    ['refuses', (part, read) => (isLate(read) ? Promise.reject(new Error('no')) : part)],
    ['gives wrong block hashes', (part, { view }) => (view === 'BLOCK_HASHES' ? flipped(part) : part)],
  ])('and %s is dropped, and the next goes on from there', async (_, distort) => {
    const [ann, bob, carol] = world.members()
    const offer = ann.save('file', noise(1, 2 * MIB))
    bob.save('file', noise(1, 2 * MIB))
    bob.distort = distort
    await carol.fetch(offer, [ann, bob])
    expect(carol.received(bob)).toBeGreaterThan(0)
    expect(carol.received(ann)).toBeGreaterThan(0)
  })

  test('what came before it failed is not fetched again', async () => {
    const [ann, bob, carol] = world.members()
    const offer = ann.save('file', noise(1, 4 * MIB))
    bob.save('file', noise(1, 4 * MIB))
    bob.distort = (part, { offset }) => (offset >= 3 * MIB ? { bytes: new Uint8Array() } : part)
    await carol.fetch(offer, () => (carol.reads.some(({ bytes }) => bytes === 0) ? [ann, bob] : [bob]))
    expect(carol.received()).toBe(4 * MIB + 64 * 32)
    expect(carol.received(bob)).toBeGreaterThanOrEqual(2 * MIB)
  })

  test('one that keeps lying about a content is no longer asked for it', async () => {
    const [ann, bob] = world.members()
    const offer = ann.save('file', 'the truth')
    ann.distort = flipped
    for (let count = 0; count < 6; count++) await expect(bob.fetch(offer, [ann])).rejects.toThrow(StaleError)
    expect(bob.requestCount).toBe(3)
    ann.distort = undefined
    await bob.fetch(ann.save('other', 'more truth'), [ann])
  })

  test('a file that was changed after it was offered is not taken', async () => {
    const [ann, bob] = world.members()
    const offer = ann.save('file', noise(1, 200 * KIB))
    fs.writeFileSync(ann.path('file'), noise(2, 200 * KIB))
    await expect(bob.fetch(offer, [ann])).rejects.toThrow(StaleError)
  })

  test('an offer with the wrong size is not taken', async () => {
    const [ann, bob] = world.members()
    const offer = ann.save('file', noise(1, 200 * KIB))
    for (const size of [0, 100, offer.size - 1, offer.size + 1, 2 ** 44])
      await expect(bob.fetch({ ...offer, size }, [ann])).rejects.toThrow(StaleError)
  })

  test('wrong sums only cost the bytes that they would have saved', async () => {
    const [ann, bob] = world.members()
    bob.save('file', noise(1, 200 * KIB))
    // The sums are those of the earlier version, moved by a slice: every slice seems to be here.
    ann.distort = (part, { view }) =>
      view === 'SLICE_SUMS'
        ? { bytes: Buffer.concat([part.bytes.subarray(8), part.bytes.subarray(0, 8)]) }
        : part
    await bob.fetch(ann.save('file', spliced(noise(1, 200 * KIB), 10, 1)), [ann])
    expect(bob.received()).toBeGreaterThan(190 * KIB)
  })
})

describe('a request', () => {
  const read = { view: 'BYTES', offset: 0, length: 8, size: 100, sliceBytes: 0 }
  test.each([
    ['no hash', [{ hash: '../file' }], 'malformed'],
    ['slices of no size', [{ view: 'SLICE_SUMS' }], 'malformed'],
    ['slices of an odd size', [{ view: 'SLICE_SUMS', sliceBytes: 1000 }], 'malformed'],
    ['half a sum', [{ view: 'GROUP_HASHES', offset: 4 }], 'malformed'],
    ['an offset beyond any file', [{ offset: Number.MAX_SAFE_INTEGER }], 'malformed'],
    ['more than a message holds', [{ length: 400 * KIB }, { length: 400 * KIB }], 'too much'],
    ['sums of too much', [{ view: 'SLICE_SUMS', sliceBytes: 64 * KIB, length: KIB }], 'too much'],
  ])('with %s is refused', async (_, changes, message) => {
    const [ann, bob] = world.members()
    const { hash } = ann.save('file', noise(1, 100))
    const reads = changes.map((change) => ({ ...read, hash, ...change }))
    await expect(bob.real.ask(ann.id, 'content', { reads, rate: 0 })).rejects.toThrow(message)
    expect(ann.mostOpen).toBe(0)
  })
})

describe('bytes that are already here', () => {
  const SIZE = 5 * MIB
  const old = noise('old', SIZE)
  const fresh = (length) => noise('fresh', length)

  test.each([
    ['an edit in place', () => spliced(old, 3_000_000, 4 * KIB, fresh(4 * KIB)), 8 * KIB],
    ['an append', () => Buffer.concat([old, fresh(10 * KIB)]), 12 * KIB],
    ['an insertion near the start', () => spliced(old, 1000, 0, fresh(333)), 32 * KIB],
    ['a deletion', () => spliced(old, 2_000_000, 77_777), 32 * KIB],
    ['a truncation', () => old.subarray(0, 4_500_000), 4 * KIB],
    [
      'two halves swapped',
      () => Buffer.concat([old.subarray(2_222_222), old.subarray(0, 2_222_222)]),
      40 * KIB,
    ],
  ])('%s moves little', async (_, edit, maxBytes) => {
    const [ann, bob] = world.members()
    bob.save('file', old)
    await bob.fetch(ann.save('file', edit()), [ann])
    expect(bob.received()).toBeLessThan(maxBytes)
    expect(bob.progress.skippedBytes).toBeGreaterThan(bob.progress.totalBytes - maxBytes)
  })

  test.each([20 * KIB, 300 * KIB])('three insertions in a file of %i bytes move little', async (size) => {
    const [ann, bob] = world.members()
    bob.save('file', old.subarray(0, size))
    const edited = [0.9, 0.5, 0.1].reduce(
      (bytes, at) => spliced(bytes, at * size, 0, fresh(7)),
      old.subarray(0, size),
    )
    await bob.fetch(ann.save('file', edited), [ann])
    expect(bob.received()).toBeLessThan(20 * Math.sqrt(size))
  })

  test('a new file made of parts of others moves little more than what is new', async () => {
    const [ann, bob] = world.members()
    const parts = Array.from({ length: 10 }, (_, index) => noise(index, 300_000))
    for (const [index, part] of parts.entries()) bob.save(`parts/${index}.bin`, part)
    bob.save('large', old)
    const whole = Buffer.concat([
      fresh(50 * KIB),
      ...parts.map((part) => part.subarray(999)),
      old.subarray(1e6, 2e6),
    ])
    await bob.fetch(ann.save('archive.tar', whole), [ann])
    expect(bob.received()).toBeLessThan(50 * KIB + 0.04 * whole.length)
    expect(bob.mostOpen).toBeLessThanOrEqual(3 * MAX_OPEN_SOURCES)
  })

  test('an edited copy of a large file is found by the ledger, under any name', async () => {
    const [ann, bob] = world.members()
    bob.save('elsewhere/original', old)
    await bob.fetch(ann.save('copy', spliced(old, 100, 1, fresh(1))), [ann])
    expect(bob.received()).toBeLessThan(70 * KIB)
  })

  test('a search that finds nothing reads a bounded part of the folder', async () => {
    const [ann, bob] = world.members()
    for (let index = 0; index < 10; index++) bob.save(`other${index}`, noise(index, MIB))
    await bob.fetch(ann.save('new', fresh(100 * KIB)), [ann])
    expect(bob.readBytes).toBeGreaterThan(0)
    expect(bob.readBytes).toBeLessThan(1.2 * MIB)
  })

  test('zeros and repeated blocks do not cross', async () => {
    const [ann, bob] = world.members()
    const twice = Buffer.concat([
      fresh(256 * KIB),
      Buffer.alloc(3 * MIB),
      fresh(256 * KIB),
      Buffer.alloc(70_000),
    ])
    await bob.fetch(ann.save('disk.img', twice), [ann])
    expect(bob.received()).toBeLessThan(260 * KIB)
  })

  test('a download goes on from the right blocks of its partial file', async () => {
    const [ann, bob] = world.members()
    const partial = spliced(old.subarray(0, 4 * MIB + 100), 70_000, 1, Buffer.from([~old[70_000]]))
    await bob.fetch(ann.save('file', old), [ann], { partial })
    expect(bob.received()).toBe(MIB + 64 * KIB + 80 * 32)
  })

  test('a file here that is not what the ledger says is made up for, and no holder is blamed', async () => {
    const [ann, bob] = world.members()
    bob.save('file', old)
    fs.writeFileSync(bob.path('file'), spliced(old, MIB, 10, fresh(10)).subarray(0, SIZE - 10))
    await bob.fetch(ann.save('file', spliced(old, 0, 1, fresh(1))), [ann])
    expect(bob.received()).toBeLessThan(140 * KIB)
  })

  test('random edits of repetitive content arrive whole', async () => {
    const [ann, bob] = world.members()
    const dice = noise('dice', 1000)
    let rolls = 0
    const below = (limit) => dice.readUInt32BE(4 * rolls++) % limit
    const fillers = [
      fresh,
      Buffer.alloc,
      (length) => Buffer.alloc(length, 'ab'),
      (length) => old.subarray(0, length),
    ]
    let bytes = old.subarray(0, 100_000)
    for (let round = 0; round < 30; round++) {
      bytes = spliced(bytes, below(bytes.length + 1), below(50_000), fillers[below(4)](below(90_000)))
      await bob.fetch(ann.save('file', bytes), [ann])
    }
  })
})
