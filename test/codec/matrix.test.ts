import { describe, expect, test } from 'vitest'
import {
  createMatrixCode,
  GF2,
  GF256,
  GF65536,
  isRowWiseInvertible,
  primeField,
  simdKernel,
} from '../../codec/index.ts'
import { expectCorrect } from './contract.ts'
import {
  allWords,
  choose,
  columnsOf,
  failure,
  longProduct,
  parametersOf,
  perfectCodes,
  upTo,
} from './support.ts'

const GF3 = primeField(3)

test.each([primeField(7), primeField(257), primeField(65_521), GF65536])(
  'Theorem 3: every perfect code up to n = 5 works over $name',
  (field) => {
    for (const parameters of perfectCodes(5)) expectCorrect(createMatrixCode(parameters, { field }))
  },
)

test.each([
  [20, 50, 270, 300],
  [2, 3, 4999, 5000],
])('GF(65536) carries (%i, %i, %i, %i)', (k, r, w, n) => {
  const code = createMatrixCode({ k, r, w, n }, { field: GF65536 })
  expectCorrect(code, [upTo(r), upTo(n).slice(-r)], [upTo(w), upTo(n).slice(-w)])
})

test('Theorem 1: codes with r + w ≥ k + n work, and all others are refused', () => {
  for (const values of allWords(5, 3)) {
    const [k, r, w] = values.map((value) => value + 1)
    const create = () => createMatrixCode({ k, r, w, n: 5 })
    if (r + w >= k + 5) expectCorrect(create())
    else expect(create).toThrow(failure('InvalidCodeError', 'must be at least k'))
  }
})

test('a generator with r + w > k + n need not be row-wise invertible', () => {
  const generator = [
    [1, 0],
    [0, 1],
    [1, 1],
    [1, 0],
    [0, 1],
    [1, 1],
  ]
  expect(isRowWiseInvertible(GF2, generator)).toBe(false)
  expectCorrect(createMatrixCode({ k: 2, r: 3, w: 6, n: 6 }, { field: GF2, generator }))
})

test('a Cauchy matrix works as a generator, on the SIMD kernel, and is copied', () => {
  const generator = upTo(6).map((row) => upTo(4).map((column) => GF256.invert(row ^ (column + 6))))
  const code = createMatrixCode({ k: 2, r: 4, w: 4, n: 6 }, { generator })
  expect(code.generator()).toEqual(generator)
  for (const row of generator) row.fill(0)
  expect(code.kernel.name).toBe('simd')
  expectCorrect(code)
})

test('fields with one name and different polynomials do not share plans', () => {
  const multiply = (a, b) => longProduct(a, b, 0x11b, 256)
  const other = {
    ...GF256,
    multiply,
    invert: (a) => upTo(256).find((b) => multiply(a, b) === 1),
    addMultiple: (target, source, factor) =>
      target.set(target.map((sum, i) => sum ^ multiply(factor, source[i]))),
  }
  const doubled = (field) =>
    createMatrixCode({ k: 1, r: 2, w: 1, n: 2 }, { field }).encode(columnsOf(0), columnsOf(0x80))[1]
  expect([GF256, other].map(doubled)).toEqual(columnsOf(0x1d, 0x1b))
  expectCorrect(createMatrixCode({ k: 2, r: 3, w: 4, n: 5 }, { field: other }))
})

describe('Theorem 2', () => {
  test('of all 729 generators for (1, 2, 2, 3) over GF(3), the check passes just those that work', () => {
    const parameters = { k: 1, r: 2, w: 2, n: 3 }
    const passes = (attempt) => {
      try {
        attempt()
        return true
      } catch (error) {
        expect(error.name).toMatch(/^(InvalidCode|ReadFailed|WriteFailed)Error$/)
        return false
      }
    }
    const verdicts = allWords(3, 6).map((cells) => {
      const options = { field: GF3, generator: [0, 2, 4].map((start) => cells.slice(start, start + 2)) }
      const accepted = passes(() => createMatrixCode(parameters, options))
      expect(passes(() => expectCorrect(createMatrixCode(parameters, { ...options, check: false })))).toBe(
        accepted,
      )
      return accepted
    })
    // The rows are the three lines other than (1, 0), in any of 3! orders, each scaled by 1 or 2.
    expect(verdicts.filter(Boolean)).toHaveLength(6 * 2 ** 3)
  })

  test.each([
    [
      [
        [0, 1],
        [1, 1],
        [2, 2],
      ],
      'rows 1, 2 lack full rank',
    ],
    [
      [
        [0, 1],
        [1, 1],
        [1, 0],
      ],
      'rows 2 of the variable matrix are dependent',
    ],
    [
      [
        [0, 1],
        [1, 1],
      ],
      'must have 3 rows of 2 cells, but has 2 of 2',
    ],
    [[[1], [1], [1]], 'must have 3 rows of 2 cells, but has 3 of 1'],
    [[[0, 1], [1, 1], [2]], 'Row 2 has 1 cells, but row 0 has 2'],
    [
      [
        [0, 1],
        [1, 1],
        [3, 1],
      ],
      'Row 2 holds 3, which is no element of GF(3)',
    ],
    [[0, 1, 2], 'an array of rows'],
  ])('%j is refused: %s', (generator, cause) => {
    const create = () => createMatrixCode({ k: 1, r: 2, w: 2, n: 3 }, { field: GF3, generator })
    expect(create).toThrow(failure('InvalidCodeError', cause))
  })

  test('a check that would not end is refused, and can be skipped', () => {
    const parameters = { k: 10, r: 20, w: 30, n: 40 }
    const generator = createMatrixCode(parameters).generator()
    expect(() => createMatrixCode(parameters, { generator })).toThrow(failure('SearchLimitError', '20 of 40'))
    expectCorrect(createMatrixCode(parameters, { generator, check: false }), [upTo(20)], [upTo(30)])
  })
})

test('Lemma 4 holds for adjacent columns of a Vandermonde matrix, and not for every submatrix', () => {
  const field = primeField(7)
  const rows = createMatrixCode({ k: 4, r: 4, w: 6, n: 6 }, { field }).generator()
  const invertible = (columns) =>
    isRowWiseInvertible(
      field,
      rows.map((row) => columns.map((column) => row[column])),
    )
  expect(
    [
      [0, 1, 2, 3],
      [1, 2, 3],
      [0, 1, 2],
    ].map(invertible),
  ).toEqual([true, true, true])
  expect(choose(upTo(4), 2).filter(invertible)).toEqual([
    [0, 1],
    [1, 2],
    [2, 3],
  ])
})

test('add and subtract differ in a prime field', () => {
  const code = createMatrixCode({ k: 1, r: 1, w: 1, n: 1 }, { field: primeField(7) })
  expect([code.add(...columnsOf(3, 5)), code.subtract(...columnsOf(3, 5))]).toEqual(columnsOf(1, 5))
})

test.each([
  [[2, 3, 255, 256], {}, 'GF(256) has 255. Pass a larger field'],
  [[1, 2, 2, 3], { field: GF3 }, 'GF(3) has 2'],
  [[1, 2, 2, 3], { field: 256 }, 'The field must be'],
  [[1, 2, 2, 3], { random: 4 }, 'The random option'],
  [[1, 2, 2, 3], { kernel: 'simd' }, 'The kernel option'],
  [[1, 2, 2, 3], { field: GF65536, kernel: simdKernel() }, 'supports GF(65536)'],
  [[2000, 2000, 2000, 2000], { field: GF65536 }, 'too large to solve'],
])('%j with bad options %# is refused', (values, options, cause) => {
  expect(() => createMatrixCode(parametersOf(values), options)).toThrow(failure('InvalidCodeError', cause))
})
