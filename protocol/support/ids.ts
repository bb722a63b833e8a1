import type { Random } from '../environment.ts'

export const ID_BYTES = 16

export function isId(value: unknown): value is string {
  return typeof value === 'string' && /^[0-9a-f]{32}$/.test(value)
}

export function randomBytes(random: Random, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length)
  random(bytes)
  return bytes
}

export function randomId(random: Random): string {
  return randomBytes(random, ID_BYTES).toString('hex')
}

/** A time as rows and messages hold it, which even a wrong clock must fit. */
export function wholeMs(ms: number): number {
  return Math.max(0, Math.floor(ms))
}

/** Fourteen hexadecimal digits, which sort as the numbers do. */
export function sortable(value: number): string {
  return Math.max(0, Math.floor(value)).toString(16).padStart(14, '0')
}

export function fromSortable(digits: string): number {
  return Number.parseInt(digits, 16)
}
