import { expect, test } from 'vitest'
import {
  createBooleanCode,
  createCode,
  createMatrixCode,
  GF65536,
  primeField,
  switchCode,
} from '../../codec/index.ts'
import {
  addDelta,
  changeOf,
  choose,
  failure,
  hex,
  perfectCodes,
  pick,
  randomColumns,
  replace,
  seeded,
  upTo,
} from './support.ts'

const random = seeded('chameleon')
const fresh = (code) => randomColumns(code.field, code.k, 6, random)
const everyRead = (code, symbols) =>
  [...new Set(choose(upTo(code.n), code.r).map((readers) => hex(code.decode(pick(symbols, readers)))))].join(
    ' or ',
  )

/** Switches through every write set, taking the read sets in turn. */
function expectSwitches(from, to) {
  const old = from.encode(fresh(from))
  const resized = upTo(to.n).map((position) => old[position] ?? new Uint8Array(6))
  const readSets = choose(upTo(from.n), from.r)
  for (const [index, writers] of choose(upTo(to.n), to.w).entries()) {
    const data = fresh(to)
    const symbols = pick(old, readSets[index % readSets.length])
    const written = switchCode({ from, to, symbols, writers, data })
    expect(`${[...written.keys()]}: ${everyRead(to, replace(resized, written))}`).toBe(
      `${writers}: ${hex(data)}`,
    )
  }
}

test('Theorem 6: every perfect code up to n = 5 switches to every other, through any w′ symbols', () => {
  const codes = perfectCodes(5).map((parameters) => createCode(parameters, { random }))
  for (const from of codes) {
    for (const to of codes) expectSwitches(from, to)
  }
})

test.each([primeField(7), GF65536])('the switch works over $name, and with r + w > k + n', (field) => {
  const narrow = createMatrixCode({ k: 2, r: 3, w: 3, n: 4 }, { field })
  const loose = createMatrixCode({ k: 1, r: 4, w: 4, n: 6 }, { field })
  expectSwitches(narrow, loose)
  expectSwitches(loose, narrow)
})

test('the switch needs no Vandermonde matrix', () => {
  expectSwitches(createBooleanCode({ k: 3, r: 3, w: 4, n: 4 }), createBooleanCode({ k: 2, r: 3, w: 3, n: 4 }))
})

test('the example of Section 6: (8, 9, 9, 10) becomes (4, 7, 7, 10) while the tenth disk is away', () => {
  const from = createCode({ k: 8, r: 9, w: 9, n: 10 })
  const to = createCode({ k: 4, r: 7, w: 7, n: 10 })
  const old = from.encode(fresh(from))
  const data = fresh(to)
  const symbols = replace(old, switchCode({ from, to, symbols: pick(old, upTo(9)), writers: upTo(7), data }))
  expect(everyRead(to, symbols)).toBe(hex(data))
  expect(to.rebuild(pick(symbols, upTo(7)), [9]).get(9)).toEqual(old[9])

  const next = fresh(to)
  const gammas = to.delta(changeOf(to, data, next), upTo(10).slice(3))
  expect(everyRead(to, addDelta(to, symbols, gammas))).toBe(hex(next))
})

const from = createCode({ k: 2, r: 3, w: 4, n: 5 })
const data = fresh(from)
const old = from.encode(data)
const request = {
  from,
  to: createCode({ k: 2, r: 4, w: 3, n: 5 }),
  symbols: pick(old, [0, 3, 4]),
  writers: [0, 1, 2],
}

test('without new data the switch keeps the old', () => {
  expect(everyRead(request.to, replace(old, switchCode(request)))).toBe(hex(data))
})

test.each([
  [
    { to: createCode({ k: 1, r: 3, w: 3, n: 5 }) },
    'InvalidSymbolsError',
    'from k = 2 to k = 1 needs the new columns',
  ],
  [{ to: createMatrixCode(from, { field: GF65536 }) }, 'InvalidCodeError', 'keeps its field'],
  [{ writers: [0, 1] }, 'InvalidSymbolsError', 'needs w = 3'],
  [{ symbols: pick(old, [0, 1]) }, 'InvalidSymbolsError', 'needs r = 3'],
  [{ data: [new Uint8Array(7), new Uint8Array(7)] }, 'InvalidSymbolsError', 'one length'],
])('bad switch %# is refused', (change, name, cause) => {
  expect(() => switchCode({ ...request, ...change })).toThrow(failure(name, cause))
})
