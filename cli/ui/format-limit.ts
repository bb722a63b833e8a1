import { formatRate } from './format.ts'

const BIT_UNITS = ['bit', 'kbit', 'Mbit', 'Gbit', 'Tbit']

/** In bytes and again in bits, which shows how a typed rate was understood. Lines are sold in bits. */
export function formatLimit(bytesPerSecond: number): string {
  const bits = 8 * bytesPerSecond
  const power = BIT_UNITS.findLastIndex((_, index) => bits >= 1000 ** index)
  return `${formatRate(bytesPerSecond)} (${Number((bits / 1000 ** power).toFixed(1))} ${BIT_UNITS[power]}/s)`
}
