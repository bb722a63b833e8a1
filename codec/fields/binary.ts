import { type Field, readElement, writeElement } from './field.ts'

/** What fields of order 2^m share: adding is XOR, and any bytes are elements. */
const characteristicTwo: Pick<Field, 'add' | 'negate' | 'draw'> = {
  add: (a, b) => a ^ b,
  negate: (a) => a,
  draw: (target, random) => random(target),
}

/** Bits. Its codes run on XOR alone. */
export const GF2: Field = {
  ...characteristicTwo,
  name: 'GF(2)',
  order: 2,
  elementBytes: 1,
  multiply: (a, b) => a & b,
  invert: (a) => a,
  addMultiple(target, source, factor) {
    if (factor !== 0) xorInto(target, source)
  },
}

/** Bytes, modulo x^8 + x^4 + x^3 + x^2 + 1. Stored data depends on this polynomial. */
export const GF256: Field = extensionField(1, 0x11d)

/** Pairs of bytes, modulo x^16 + x^12 + x^3 + x + 1, for codes with n above 255. */
export const GF65536: Field = extensionField(2, 0x1100b)

/** XORs `source` into `target`, as far as both reach. */
export function xorInto(target: Uint8Array, source: Uint8Array): void {
  const length = Math.min(target.length, source.length)
  let at = 0
  if (length >= 256) {
    // Views, unlike typed arrays, need no alignment.
    const to = new DataView(target.buffer, target.byteOffset, length)
    const from = new DataView(source.buffer, source.byteOffset, length)
    for (; at + 4 <= length; at += 4) to.setInt32(at, to.getInt32(at, true) ^ from.getInt32(at, true), true)
  }
  for (; at < length; at++) target[at] = (target[at] ?? 0) ^ (source[at] ?? 0)
}

/** `polynomial` must be primitive, so that the powers of 2 are all the non-zero elements. */
function extensionField(elementBytes: 1 | 2, polynomial: number): Field {
  const order = 256 ** elementBytes
  let built: Logarithms | undefined
  const tables = (): Logarithms => (built ??= logarithms(order, polynomial))
  return {
    ...characteristicTwo,
    name: `GF(${order})`,
    order,
    elementBytes,
    multiply(a, b) {
      const { log, power } = tables()
      return a === 0 || b === 0 ? 0 : (power[(log[a] ?? 0) + (log[b] ?? 0)] ?? 0)
    },
    invert(a) {
      const { log, power } = tables()
      return power[order - 1 - (log[a] ?? 0)] ?? 0
    },
    addMultiple(target, source, factor) {
      if (factor === 0) return
      const { log, power } = tables()
      const factorLog = log[factor] ?? 0
      for (let offset = 0; offset < target.length; offset += elementBytes) {
        const element = readElement(source, offset, elementBytes)
        if (element === 0) continue
        const product = power[factorLog + (log[element] ?? 0)] ?? 0
        writeElement(target, offset, elementBytes, readElement(target, offset, elementBytes) ^ product)
      }
    },
  }
}

interface Logarithms {
  log: Uint16Array
  /** Two periods long, so that a sum of two logarithms needs no reduction. */
  power: Uint16Array
}

function logarithms(order: number, polynomial: number): Logarithms {
  const period = order - 1
  const log = new Uint16Array(order)
  const power = new Uint16Array(2 * period)
  for (let exponent = 0, element = 1; exponent < period; exponent++) {
    log[element] = exponent
    power[exponent] = element
    power[exponent + period] = element
    element <<= 1
    if (element >= order) element ^= polynomial
  }
  return { log, power }
}
