import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Layout, pathTo } from '../../protocol/coordinator/body/layout.ts'
import { MAX_BYTES_IN_FLIGHT } from '../../protocol/limits.ts'

const layoutOf = (k, blockBytes, treeFanout) =>
  new Layout({ code: { k, r: k, w: 5, n: 5 }, blockBytes, treeFanout })

test('units tile the symbol with no gap, and each has room for its plaintext', () => {
  const between = (min, max) => fc.integer({ min, max })
  const tiles = (k, blockBytes, fanout, size) => {
    const layout = layoutOf(k, blockBytes, fanout)
    let end = 0
    for (const units of layout.units(size)) {
      for (const unit of units) {
        const bytes = layout.plaintextBytes(unit, size)
        expect(unit.offset).toBe(end)
        expect(unit.index).toBeLessThan(unit.parent ? fanout : layout.rootCount(size))
        expect(k * layout.width(unit, bytes)).toBeGreaterThanOrEqual(bytes)
        end += layout.width(unit, bytes)
      }
    }
    expect(layout.symbolLength(size)).toBe(end)
  }
  fc.assert(fc.property(between(1, 5), between(8, 200), between(2, 5), between(0, 4000), tiles), {
    seed: 1,
    numRuns: 200,
  })
})

test('the stored layout is fixed, the record stays small, and the tree is a thousandth of the data', () => {
  const layout = layoutOf(2, 32768, 64)
  expect([3, 4, 68, 4164].map((index) => pathTo(layout.stripe(index)).map(({ offset }) => offset))).toEqual([
    [98304],
    [131072, 132608],
    [2229760, 2231296, 2232832],
    [136547328, 136548864, 136550400, 136551936],
  ])
  expect(layout.rootCount(2 ** 44)).toBe(9)
  expect(layout.symbolLength(2 ** 30) / 2 ** 29).toBeLessThan(1.001)
  expect([1, 1024, 1025].map((size) => layout.symbolLength(size))).toEqual([512, 512, 1024])
})

test.each([1, 5, 10, 20, 64, 255])(
  'at n = %i, a read looks further ahead over a longer way, within the limits',
  (n) => {
    const layout = new Layout({ code: { k: 1, r: 1, w: n, n }, blockBytes: 32_768, treeFanout: 64 })
    const [near, far, unknown] = [0, 40, Infinity].map((roundTripMs) => layout.readAhead(roundTripMs))
    expect(near).toBeGreaterThanOrEqual(2)
    expect(near * layout.batchWidth).toBeLessThanOrEqual(2 ** 20)
    expect([far, unknown]).toEqual([layout.batchesInFlight, layout.batchesInFlight])
    expect(far * layout.batchWidth).toBeLessThan(MAX_BYTES_IN_FLIGHT)
  },
)
