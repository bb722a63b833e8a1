import { expect, test } from 'vitest'
import { FAST_RATE, GRACE_MS, HEAD_START_MS, IDLE_TURN_MS } from '../../node/sync/direct/content/limits.ts'
import { Turns } from '../../node/sync/direct/content/turns.ts'
import { checksumOf, groupHashesOf, sliceSumsOf } from '../../node/sync/direct/content/views.ts'
import { MIB, noise } from './content-support.ts'

const RATE = 500_000
const [bob, carol, dave] = ['bob', 'carol', 'dave'].map((id) => ({ id, rate: RATE }))

/** Bob has the turn for `photo`, and his head start is over. */
function withTurn(leftBytes = 10 * MIB) {
  const clock = { ms: -HEAD_START_MS, elapsed: () => clock.ms }
  const turns = new Turns(clock)
  turns.claim('photo', bob, 11 * MIB)
  clock.ms = 0
  expect(turns.claim('photo', bob, leftBytes)).toBeUndefined()
  return { clock, turns }
}

test('one reader at a time gets a content, and others get other contents', () => {
  const { turns } = withTurn()
  expect(turns.claim('photo', carol, 10 * MIB)).toBe(RATE)
  expect(turns.claim('film', carol, MIB)).toBeUndefined()
  expect(turns.claim('photo', dave, 10 * MIB)).toBe(2 * RATE)
  expect(turns.claim('photo', bob, MIB)).toBeUndefined()
})

test('the first reader after a rest is alone until it has its first content', () => {
  const turns = new Turns({ elapsed: () => 0 })
  turns.claim('photo', bob, MIB)
  expect(turns.claim('film', carol, MIB)).toBe(0)
  turns.claim('photo', bob, 0)
  expect(turns.claim('film', carol, MIB)).toBeUndefined()
})

test('a turn outlasts its last byte by the grace, however busy its reader is', () => {
  const { clock, turns } = withTurn(0)
  clock.ms = GRACE_MS
  turns.claim('film', bob, MIB)
  expect(turns.claim('photo', carol, 10 * MIB)).toBe(0)
  clock.ms++
  expect(turns.claim('photo', carol, 10 * MIB)).toBeUndefined()
  expect(turns.claim('photo', dave, 10 * MIB)).toBeDefined()
})

test('a reader that falls silent loses its turn', () => {
  const { clock, turns } = withTurn()
  clock.ms = GRACE_MS + 1
  expect(turns.claim('photo', carol, 10 * MIB)).toBeUndefined()
})

test('a reader that is busy with other contents keeps its turn, but not for ever', () => {
  const { clock, turns } = withTurn()
  for (; clock.ms <= IDLE_TURN_MS; clock.ms += 1000) {
    turns.claim('film', bob, MIB)
    expect(turns.claim('photo', carol, 10 * MIB)).toBe(RATE)
  }
  expect(turns.claim('photo', carol, 10 * MIB)).toBeUndefined()
})

test('a much faster reader takes the turn over, unless it is about to end', () => {
  const fast = { ...carol, rate: 3 * RATE }
  const { turns } = withTurn()
  expect(turns.claim('photo', fast, 10 * MIB)).toBeUndefined()
  expect(turns.claim('photo', bob, 10 * MIB)).toBe(3 * RATE)
  expect(withTurn(RATE).turns.claim('photo', fast, MIB)).toBe(0)
})

test('a reader that has most of the content takes the turn over, unless it is much slower', () => {
  const turns = new Turns({ elapsed: () => 0 })
  turns.claim('photo', bob, 10 * MIB)
  expect(turns.claim('photo', { ...dave, rate: RATE / 3 }, 3 * MIB)).toBe(0)
  expect(turns.claim('photo', carol, 3 * MIB)).toBeUndefined()
  expect(turns.claim('photo', bob, 10 * MIB)).toBe(0)
  expect(turns.claim('photo', carol, 3 * MIB)).toBeUndefined()
})

test('a fast uplink serves all at once', () => {
  const { turns } = withTurn()
  turns.claim('photo', { ...bob, rate: FAST_RATE }, MIB)
  expect(turns.claim('photo', { ...carol, rate: 0 }, 10 * MIB)).toBeUndefined()
})

test('the sums are those that the wire format defines', () => {
  const bytes = noise(1, 512)
  const plain = bytes.reduce((sum, byte) => ((sum + BigInt(byte)) * 16_777_619n) % 2n ** 32n, 0n)
  expect(checksumOf(bytes, 0, 512) >>> 0).toBe(Number(plain))
  // The SHA-256 of 512 zeros begins with 076a27c7, and that of 2,048 with e5a00aa9991ac8a5.
  expect(sliceSumsOf(Buffer.alloc(1000), 512).toString('hex')).toBe('00000000076a27c7')
  expect(groupHashesOf(Buffer.alloc(2048)).toString('hex')).toBe('e5a00aa9991ac8a5')
})
