import type { Random } from '../environment.ts'

export const ID_BYTES = 16

const IS_HEX_DIGIT = Uint8Array.from({ length: 128 }, (_, code) =>
  Number(/[0-9a-f]/.test(String.fromCharCode(code))),
)

/** A peer checks a dozen ids in each request, and this takes half the time of a regular expression. */
export function isId(value: unknown): value is string {
  if (typeof value !== 'string' || value.length !== 2 * ID_BYTES) return false
  let isHex = 1
  for (let at = 0; at < 2 * ID_BYTES; at++) isHex &= IS_HEX_DIGIT[value.charCodeAt(at)] ?? 0
  return isHex === 1
}

export function randomBytes(random: Random, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length)
  random(bytes)
  return bytes
}

export function randomId(random: Random): string {
  return randomBytes(random, ID_BYTES).toString('hex')
}

/** Rows and messages hold times as unsigned integers, even if the clock is set before 1970. */
export function wholeMs(ms: number): number {
  return Math.max(0, Math.floor(ms))
}

/** Fourteen hexadecimal digits, which sort as the numbers do. */
export function sortable(value: number): string {
  return wholeMs(value).toString(16).padStart(14, '0')
}

export function fromSortable(digits: string): number {
  return Number.parseInt(digits, 16)
}
