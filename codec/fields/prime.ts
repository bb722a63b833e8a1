import { CodecError, InvalidCodeError, InvalidSymbolsError } from '../errors.ts'
import { GF2 } from './binary.ts'
import { type Field, type RandomSource, readElement, writeElement } from './field.ts'

const LARGEST_PRIME = 65_521

/** Each round keeps more than half of its draws, so a sound source never comes near this. */
const MAX_DRAW_ROUNDS = 256

/** The whole numbers modulo a prime p. An element takes one byte up to p = 251, and two above. */
export function primeField(p: number): Field {
  if (!isSmallPrime(p)) {
    throw new InvalidCodeError(`A prime field needs a prime from 2 to ${LARGEST_PRIME}, but got ${p}.`)
  }
  if (p === 2) return GF2
  const elementBytes = p < 256 ? 1 : 2
  return {
    name: `GF(${p})`,
    order: p,
    elementBytes,
    add: (a, b) => (a + b) % p,
    negate: (a) => (p - a) % p,
    multiply: (a, b) => (a * b) % p,
    // Fermat: a^(p − 1) = 1.
    invert: (a) => power(a, p - 2, p),
    addMultiple(target, source, factor) {
      for (let offset = 0; offset < target.length; offset += elementBytes) {
        const product = factor * readElement(source, offset, elementBytes)
        writeElement(target, offset, elementBytes, (readElement(target, offset, elementBytes) + product) % p)
      }
    },
    draw: (target, random) => drawBelow(p, elementBytes, target, random),
    checkElements(buffer) {
      for (let offset = 0; offset < buffer.length; offset += elementBytes) {
        const element = readElement(buffer, offset, elementBytes)
        if (element >= p) {
          throw new InvalidSymbolsError(`Byte ${offset} holds ${element}, which is no element of GF(${p}).`)
        }
      }
    },
  }
}

function isSmallPrime(p: number): boolean {
  if (!Number.isInteger(p) || p < 2 || p > LARGEST_PRIME) return false
  for (let divisor = 2; divisor * divisor <= p; divisor++) {
    if (p % divisor === 0) return false
  }
  return true
}

function power(base: number, exponent: number, p: number): number {
  if (exponent === 0) return 1
  const even = power((base * base) % p, exponent >> 1, p)
  return exponent % 2 === 0 ? even : (even * base) % p
}

/** Draws past the last whole multiple of p are thrown away: they would bias the slack, and so leak data. */
function drawBelow(p: number, elementBytes: 1 | 2, target: Uint8Array, random: RandomSource): void {
  const limit = Math.floor(256 ** elementBytes / p) * p
  let filled = 0
  for (let round = 0; filled < target.length; round++) {
    if (round === MAX_DRAW_ROUNDS) {
      throw new CodecError(`The random source is not uniform: it keeps giving numbers of ${limit} or more.`)
    }
    const draws = new Uint8Array(target.length - filled)
    random(draws)
    for (let offset = 0; offset < draws.length; offset += elementBytes) {
      const draw = readElement(draws, offset, elementBytes)
      if (draw >= limit) continue
      writeElement(target, filled, elementBytes, draw % p)
      filled += elementBytes
    }
  }
}
