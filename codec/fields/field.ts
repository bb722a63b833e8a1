import { InvalidCodeError } from '../errors.ts'

/** Fills `target` with uniformly random bytes. */
export type RandomSource = (target: Uint8Array) => void

/**
 * A finite field, the paper's alphabet. Its elements are the numbers 0 to `order` − 1.
 * A buffer holds many elements, and each place in it belongs to a codeword of its own.
 */
export interface Field {
  readonly name: string
  /** The paper's b. */
  readonly order: number
  /** Two-byte elements are little-endian. A byte of GF(2) holds eight elements. */
  readonly elementBytes: 1 | 2
  add(a: number, b: number): number
  negate(a: number): number
  multiply(a: number, b: number): number
  /** `a` must not be 0. */
  invert(a: number): number
  /** target += factor · source, element by element. */
  addMultiple(target: Uint8Array, source: Uint8Array, factor: number): void
  /** Fills `target` with uniformly random elements. */
  draw(target: Uint8Array, random: RandomSource): void
  /** Throws an `InvalidSymbolsError` if `buffer` holds a number that is no element. */
  checkElements?(buffer: Uint8Array): void
}

export function checkField(field: Field): void {
  if (typeof field?.multiply !== 'function') {
    throw new InvalidCodeError('The field must be GF2, GF256, GF65536 or the result of primeField(p).')
  }
}

export function readElement(buffer: Uint8Array, offset: number, elementBytes: 1 | 2): number {
  const low = buffer[offset] ?? 0
  return elementBytes === 1 ? low : low | ((buffer[offset + 1] ?? 0) << 8)
}

export function writeElement(buffer: Uint8Array, offset: number, elementBytes: 1 | 2, value: number): void {
  buffer[offset] = value
  if (elementBytes === 2) buffer[offset + 1] = value >> 8
}

/** Web Crypto refuses to fill more in one call. */
const MAX_RANDOM_BYTES = 65_536

export function secureRandom(target: Uint8Array): void {
  for (let offset = 0; offset < target.length; offset += MAX_RANDOM_BYTES) {
    crypto.getRandomValues(target.subarray(offset, offset + MAX_RANDOM_BYTES) as Uint8Array<ArrayBuffer>)
  }
}
