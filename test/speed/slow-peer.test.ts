import { afterEach, expect, test, vi } from 'vitest'
import { systemClock } from '../../node/os/system.ts'
import { Layout } from '../../protocol/coordinator/body/layout.ts'
import { SymbolFetch } from '../../protocol/coordinator/body/symbol-fetch.ts'
import { TransferWindow } from '../../protocol/coordinator/body/transfer-window.ts'

afterEach(() => vi.useRealTimers())

/** How often each peer is asked in 20 fetches, on a simulated clock. None is slow enough to be hedged. */
async function askedOf(answerMs) {
  vi.useFakeTimers()
  const asked = answerMs.map(() => 0)
  const askInPieces = (slot, _kind, pieces) => {
    asked[slot]++
    pieces.cut(1)
    return new Promise((resolve) => setTimeout(resolve, answerMs[slot], [{ bytes: new Uint8Array(1) }]))
  }
  const state = {
    context: { code: { r: 3 }, clock: systemClock, peers: { askInPieces, isResponsive: () => true } },
    record: { holdings: answerMs.map(() => ({ length: 1 })) },
    order: [...answerMs.keys()],
    typicalMs: 0,
    answerMs: new Map(),
  }
  for (let count = 0; count < 20; count++)
    await Promise.all([new SymbolFetch(state, [{ offset: 0, length: 1 }]).fetch(), vi.runAllTimersAsync()])
  return asked
}

test('a read swaps a peer that is slow but steady for a spare one', async () => {
  expect(await askedOf([100, 10, 10, 10, 10])).toEqual([1, 20, 20, 19, 0])
})

test('it stays with peers that differ little', async () => {
  expect(await askedOf([30, 10, 10, 10, 10])).toEqual([20, 20, 20, 0, 0])
})

test('it does not keep trying spares that are no better', async () => {
  const [, , ...slow] = await askedOf([10, 10, 100, 100, 100])
  expect(slow.sort((a, b) => a - b)).toEqual([1, 1, 18])
})

test.each([
  ['near', 0.2, 5, 2],
  ['long and slow', 200, 2000, 2],
  ['long and fast', 40, 3, 15],
  ['unmeasured', Infinity, 3, 2],
])(
  'over a %s link, a transfer settles on the batches that fill a round trip',
  (_, roundTripMs, batchMs, width) => {
    const layout = new Layout({ code: { k: 2, r: 3, w: 4, n: 5 }, blockBytes: 32_768, treeFanout: 64 })
    let nowMs = 0
    const window = new TransferWindow(layout, { elapsed: () => nowMs }, roundTripMs, 2)
    for (let batch = 0; batch < 200; batch++) {
      nowMs += Math.max(batchMs, Math.min(roundTripMs, 1000) / window.width)
      window.noteArrival()
    }
    expect(window.width).toBe(width)
  },
)
