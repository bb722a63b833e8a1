import { describe, expect, test } from 'vitest'
import {
  createBooleanCode,
  createCode,
  createMatrixCode,
  GF256,
  primeField,
  switchCode,
} from '../../codec/index.ts'
import {
  addDelta,
  allWords,
  choose,
  columnsOf,
  hex,
  perfectCodes,
  pick,
  randomColumns,
  replace,
  seeded,
  upTo,
} from './support.ts'

const random = seeded('secrecy')

/** The codewords of `x` under every slack, side by side: byte i of each symbol belongs to slack number i. */
function encodeUnderEverySlack(create, x) {
  const { field, k, r } = create()
  const slacks = allWords(field.order, r - k)
  let column = 0
  const code = create((target) => {
    target.set(slacks.map((slack) => slack[column]))
    column++
  })
  return code.encode(x.map((element) => new Uint8Array(slacks.length).fill(element)))
}

const viewsOf = (symbols, positions) =>
  new Set(upTo(symbols[0].length).map((i) => positions.map((position) => symbols[position][i]).join()))

/** There are as many slacks as views, so if every view occurs, each occurs exactly once. */
function expectUniform(code, symbols) {
  const hidden = code.n - code.w
  expect(symbols[0]).toHaveLength(code.field.order ** hidden)
  const counts = choose(upTo(code.n), hidden).map((stolen) => viewsOf(symbols, stolen).size)
  expect(new Set(counts)).toEqual(new Set([symbols[0].length]))
}

describe('Theorem 5: any n − w symbols are uniform, whatever x is', () => {
  const GF5 = primeField(5)
  const overGF5 = perfectCodes(4).filter(({ w, n }) => w < n)
  const generator = [
    [0, 1],
    [1, 1],
    [2, 1],
  ]

  test.each([
    ...overGF5.map((parameters) => [parameters, createMatrixCode, { field: GF5 }]),
    [{ k: 2, r: 4, w: 4, n: 6 }, createMatrixCode, { field: primeField(7) }],
    [{ k: 1, r: 2, w: 2, n: 3 }, createMatrixCode, { field: primeField(3), generator }],
    [{ k: 4, r: 5, w: 5, n: 6 }, createBooleanCode, {}],
    [{ k: 1, r: 5, w: 1, n: 5 }, createBooleanCode, {}],
    [{ k: 1, r: 2, w: 3, n: 4 }, createCode, {}],
  ])('%j, case %#', (parameters, factory, options) => {
    const create = (source = undefined) => factory(parameters, { ...options, random: source })
    const code = create()
    for (const x of allWords(code.field.order, code.k)) expectUniform(code, encodeUnderEverySlack(create, x))
  })

  const create = (source = undefined) =>
    createMatrixCode({ k: 2, r: 3, w: 3, n: 4 }, { field: GF5, random: source })

  test('and they stay so after any write', () => {
    const code = create()
    const symbols = encodeUnderEverySlack(create, [3, 1])
    for (const change of allWords(5, 2)) {
      for (const writers of choose(upTo(4), 3)) {
        const gammas = code.delta(
          change.map((element) => new Uint8Array(5).fill(element)),
          writers,
        )
        expectUniform(code, addDelta(code, symbols, gammas))
      }
    }
  })

  test('but one symbol more tells some data apart', () => {
    const [first, second] = [
      [0, 0],
      [1, 0],
    ].map((x) => viewsOf(encodeUnderEverySlack(create, x), [0, 1]))
    expect([...first].filter((view) => second.has(view))).toEqual([])
  })
})

describe('what Theorem 5 does not cover', () => {
  const code = createCode({ k: 1, r: 3, w: 3, n: 5 }, { random })
  const secret = new TextEncoder().encode('attack at dawn')
  const divide = (bytes, divisor) => bytes.map((byte) => GF256.multiply(byte, GF256.invert(divisor)))

  test('γ leaks: each writer computes the whole change from its own γ and public facts', () => {
    for (const writers of choose(upTo(5), 3)) {
      const publicFactors = code.delta(columnsOf(1), writers)
      for (const [position, gamma] of code.delta([secret], writers)) {
        expect(divide(gamma, publicFactors.get(position)[0])).toEqual(secret)
      }
    }
  })

  test('zero pins use up the slack: with two symbols absent at creation, any other gives the data', () => {
    const absent = new Map([
      [3, 'zero'],
      [4, 'zero'],
    ])
    const [publicFactor] = code.complete(columnsOf(1), absent).get(0)
    expect(divide(code.complete([secret], absent).get(0), publicFactor)).toEqual(secret)
  })

  test('a switch keeps what the untouched symbols reveal, until a refresh', () => {
    const from = createCode({ k: 1, r: 1, w: 5, n: 5 })
    const old = from.encode([secret])
    const switched = replace(old, switchCode({ from, to: code, symbols: pick(old, [0]), writers: [0, 1, 2] }))
    expect(switched[4]).toEqual(secret)
    const refreshed = addDelta(code, switched, code.delta([new Uint8Array(secret.length)], upTo(5)))
    expect(refreshed[4]).not.toEqual(secret)
    expect(code.decode(pick(refreshed, [2, 3, 4]))).toEqual([secret])
  })
})

describe('a write is not atomic', () => {
  const code = createCode({ k: 2, r: 3, w: 4, n: 5 }, { random })
  const symbols = code.encode(randomColumns(GF256, 2, 16, random))
  const gammas = code.delta(randomColumns(GF256, 2, 16, random), [0, 1, 2, 3])

  test('with γ added at two of four writers, the ten read sets give ten results', () => {
    const torn = addDelta(code, symbols, new Map([...gammas].slice(0, 2)))
    expect(new Set(choose(upTo(5), 3).map((readers) => hex(code.decode(pick(torn, readers))))).size).toBe(10)
  })

  test('γ added twice undoes itself', () => {
    expect(addDelta(code, addDelta(code, symbols, gammas), gammas)).toEqual(symbols)
  })
})
