import fc from 'fast-check'
import { expect, test } from 'vitest'
import { milliseconds } from '../../cli/arguments.ts'
import { formatLimit, formatRate } from '../../cli/ui/format.ts'
import { perSecond as formatOnDashboard } from '../../node/dashboard/page/format.ts'
import { parseRate } from '../../node/units/rates.ts'
import { MIN_RATE_LIMIT } from '../../protocol/limits.ts'

test.each([
  ['8000', 8000],
  ['500k', 500_000],
  ['500K', 500_000],
  ['500kb/s', 500_000],
  [' 1.5  MB ', 1_500_000],
  ['1,5 MB', 1_500_000],
  ['.5m', 500_000],
  ['1,000 KiB/s', 1_024_000],
  ['2MiB/s', 2 * 2 ** 20],
  ['1GiB', 2 ** 30],
  ['5MBps', 5_000_000],
  ['5mbit', 625_000],
  ['5 Mbit/s', 625_000],
  ['5MBit', 625_000],
  ['5Mbps', 625_000],
  ['5mbps', 625_000],
  ['5 Mb/s', 625_000],
  ['64 kbit/s', 8000],
  ['8000 bytes a second', 8000],
  ['none', Infinity],
  ['No limit', Infinity],
])('%j is %d bytes a second', (typed, expected) => {
  expect(parseRate(typed)).toBe(expected)
})

test.each(['', 'fast', 'k', '-5M', '5 M B', '1.2.3M', '5x', '5i', '5MB/h', '99999999T', 'NaN'])(
  '%j is no rate',
  (typed) => expect(() => parseRate(typed)).toThrow(/give a rate such as/),
)

test.each([
  ['0', 0],
  ['500', 500],
  ['7999', 7999],
  ['56kbit', 7000],
])('%j is too low, and the error says how it was understood', (typed, rate) => {
  expect(() => parseRate(typed)).toThrow(`that is ${rate} bytes a second; give at least 8000`)
})

test('whatever is printed can be typed again, but for its rounding', () => {
  const comesBack = (rate: number) => {
    for (const format of [formatRate, formatLimit, formatOnDashboard])
      expect(Math.abs(parseRate(format(rate)) / rate - 1)).toBeLessThan(0.05)
  }
  comesBack(MIN_RATE_LIMIT)
  fc.assert(fc.property(fc.integer({ min: MIN_RATE_LIMIT, max: 2 ** 31 - 1 }), comesBack), { seed: 1 })
})

test('a delay is milliseconds, unless it says seconds', () => {
  expect(['50', '50 ms', '0.07s', 'none'].map(milliseconds)).toEqual([50, 50, 70, 0])
  expect(() => milliseconds('soon')).toThrow(/Give a time/)
})
