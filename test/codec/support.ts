import { createCipheriv, createHash } from 'node:crypto'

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
