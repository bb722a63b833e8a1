import { Uint8ArrayList } from 'uint8arraylist'
import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { EmulatedWire } from '../../node/transport/emulated-wire.ts'

beforeEach(() => void vi.useFakeTimers())
afterEach(() => void vi.useRealTimers())

function wireOf(bytesPerSecond: number, delayMs = 0) {
  const wire = new EmulatedWire()
  wire.set(bytesPerSecond, delayMs)
  const send = (connection: string, length: number) => {
    const sent = Buffer.from(Array.from({ length }, (_, index) => index % 251))
    const pieces = new Uint8ArrayList()
    const outlet = { isClosed: false, deliver: (bytes) => pieces.append(bytes) }
    wire.carry(connection, outlet, new Uint8ArrayList(sent))
    return { outlet, arrived: () => pieces.byteLength, isWhole: () => sent.equals(pieces.subarray()) }
  }
  return { wire, send }
}

test('bytes arrive bit by bit at the rate, after the delay', () => {
  const message = wireOf(100_000, 200).send('a', 100_000)
  vi.advanceTimersByTime(200)
  expect(message.arrived()).toBe(0)
  vi.advanceTimersByTime(500)
  expect(message.arrived()).toBe(50_000)
  vi.advanceTimersByTime(500)
  expect(message.isWhole()).toBe(true)
  expect(vi.getTimerCount()).toBe(0)
})

test('an idle wire saves up no burst', () => {
  const { send } = wireOf(100_000)
  vi.advanceTimersByTime(60_000)
  const message = send('a', 100_000)
  vi.advanceTimersByTime(100)
  expect(message.arrived()).toBe(10_000)
})

test('connections share the rate, and within one a small message waits behind a large one', () => {
  const { send } = wireOf(100_000)
  const [large, behind, other] = [send('a', 100_000), send('a', 10), send('b', 100_000)]
  vi.advanceTimersByTime(1000)
  expect([large, behind, other].map(({ arrived }) => arrived())).toEqual([50_000, 0, 50_000])
  vi.advanceTimersByTime(1001)
  expect([large, behind, other].map(({ isWhole }) => isWhole())).toEqual([true, true, true])
})

test("a closed stream's bytes are dropped, and hold up nothing", () => {
  const { send } = wireOf(100_000, 50)
  const [closed, next] = [send('a', 1_000_000), send('a', 1000)]
  vi.advanceTimersByTime(30)
  closed.outlet.isClosed = true
  vi.advanceTimersByTime(60)
  expect(closed.arrived()).toBe(0)
  expect(next.isWhole()).toBe(true)
})

test('a change applies to what is under way, and clearing the wire empties it in order', () => {
  const { wire, send } = wireOf(100_000)
  const message = send('a', 1_000_000)
  vi.advanceTimersByTime(100)
  wire.set(1_000_000, 0)
  vi.advanceTimersByTime(100)
  expect(message.arrived()).toBe(110_000)
  wire.set(100_000, 5000)
  vi.advanceTimersByTime(100)
  wire.set(Infinity, 0)
  expect(wire.isClear).toBe(true)
  expect(message.isWhole()).toBe(true)
})

test("a connection's share of the wire is bounded, and free again once it has arrived", () => {
  const { wire } = wireOf(Infinity, 100)
  const half = new Uint8Array(32 * 2 ** 20)
  const carry = (connection: string) =>
    wire.carry(connection, { isClosed: false, deliver: () => {} }, new Uint8ArrayList(half))
  for (const connection of ['a', 'a', 'b']) carry(connection)
  expect(() => carry('a')).toThrow(/too much waits/)
  vi.advanceTimersByTime(101)
  expect(() => carry('a')).not.toThrow()
})
