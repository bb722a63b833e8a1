import { createCipheriv, createHash } from 'node:crypto'
import { expect } from 'vitest'

/** A random source that a seed replays. */
export function seeded(seed) {
  const key = createHash('sha256').update(String(seed)).digest()
  const stream = createCipheriv('aes-256-ctr', key, new Uint8Array(16))
  return (target) => target.set(stream.update(new Uint8Array(target.length)))
}

export function randomColumns(field, count, byteLength, random) {
  return Array.from({ length: count }, () => {
    const column = new Uint8Array(byteLength)
    field.draw(column, random)
    return column
  })
}

export const upTo = (count) => [...Array(count).keys()]

export function choose(items, size) {
  if (size === 0) return [[]]
  return items.flatMap((item, index) =>
    choose(items.slice(index + 1), size - 1).map((rest) => [item, ...rest]),
  )
}

export const pick = (symbols, positions) =>
  new Map(positions.map((position) => [position, symbols[position]]))

export const replace = (symbols, written) =>
  symbols.map((symbol, position) => written.get(position) ?? symbol)

export const addDelta = (code, symbols, gammas) =>
  symbols.map((symbol, position) => (gammas.has(position) ? code.add(symbol, gammas.get(position)) : symbol))

export const changeOf = (code, before, after) =>
  after.map((column, index) => code.subtract(column, before[index]))

/** Compares far faster than `toEqual` does on typed arrays. */
export const hex = (buffers) => [...buffers].map((buffer) => Buffer.from(buffer).toString('hex')).join(' ')

export const parametersOf = ([k, r, w, n]) => ({ k, r, w, n })

export function perfectCodes(maxSymbols) {
  const codes = []
  for (let n = 1; n <= maxSymbols; n++) {
    for (let r = 1; r <= n; r++) {
      for (let k = 1; k <= r; k++) codes.push({ k, r, w: k + n - r, n })
    }
  }
  return codes
}

/** One-byte buffers, one for each element. */
export const columnsOf = (...elements) => elements.map((element) => Uint8Array.of(element))

export const elementsOf = (buffers) => [...buffers].map((buffer) => buffer[0])

/** Every word of `length` elements below `order`, in lexicographic order. */
export const allWords = (order, length) =>
  length === 0
    ? [[]]
    : allWords(order, length - 1).flatMap((word) => upTo(order).map((last) => [...word, last]))

export const binomial = (count, size) => choose(upTo(count), size).length

/** A product in GF(2^m) by shifting and adding, which owes nothing to the codec's tables. */
export function longProduct(a, b, polynomial, order) {
  if (b === 0) return 0
  const doubled = 2 * a >= order ? (2 * a) ^ polynomial : 2 * a
  return (b & 1 ? a : 0) ^ longProduct(doubled, b >> 1, polynomial, order)
}

export const failure = (name, cause = '') =>
  expect.objectContaining({ name, message: expect.stringContaining(cause) })
