import { expect, test } from 'vitest'
import { createBooleanCode, createMatrixCode, GF2, isRowWiseInvertible } from '../../codec/index.ts'
import { expectCorrect } from './contract.ts'
import { anyCodeExists, booleanMatrixExists } from './exhaustive.ts'
import { allWords, failure, parametersOf, perfectCodes, randomColumns, seeded, upTo } from './support.ts'

function isOffered(parameters) {
  try {
    createBooleanCode(parameters)
    return true
  } catch (error) {
    expect(error).toEqual(failure('InvalidCodeError', 'matrix code over GF(2)'))
    return false
  }
}

test('Theorem 7: the codec offers the listed families, less case 2 for odd k', () => {
  const isListed = ({ k, r, w, n }) =>
    [
      [1, 1, n, n],
      [1, n, 1, n],
      [k, k, k, k],
      [k, k, k + 1, k + 1],
      [k, k + 1, k, k + 1],
      k % 2 === 0 ? [k, k + 1, k + 1, k + 2] : [],
    ].some((family) => `${family}` === `${[k, r, w, n]}`)
  expect(perfectCodes(12).filter(isOffered)).toEqual(perfectCodes(12).filter(isListed))
})

test('every Boolean code up to n = 10 meets Theorem 2, and reads and writes', () => {
  for (const parameters of perfectCodes(10).filter(isOffered)) {
    const code = createBooleanCode(parameters)
    expect(createMatrixCode(parameters, { field: GF2, generator: code.generator() }).construction).toBe(
      'checked',
    )
    expectCorrect(code)
  }
})

test.each([0, 3, 4, 37])('symbols of %i bytes are plain XORs of the columns', (length) => {
  const columns = randomColumns(GF2, 3, length + 1, seeded('boolean')).map((column) => column.subarray(1))
  const [x1, x2, v] = columns
  const xor = (...terms) => v.map((_, i) => terms.reduce((sum, term) => sum ^ term[i], 0))
  const symbols = createBooleanCode({ k: 2, r: 3, w: 3, n: 4 }).encode([x1, x2], [v])
  expect(symbols).toEqual([xor(v), xor(x2, v), xor(x1, v), xor(x1, x2, v)])
})

test('exhaustive search finds a Boolean matrix for just the offered codes, up to n = 7', () => {
  expect(perfectCodes(7).filter(booleanMatrixExists)).toEqual(perfectCodes(7).filter(isOffered))
})

test('Lemmas 6 and 7: up to n = 6 and k = 3, no code that is not linear adds to them', () => {
  const small = perfectCodes(6).filter(({ k }) => k <= 3)
  expect(small.filter((parameters) => anyCodeExists(parameters, 2))).toEqual(small.filter(isOffered))
})

test('Lemmas 1 and 2: (1, 2, 2, 3) exists over three letters and not over two', () => {
  expect([2, 3].map((b) => anyCodeExists({ k: 1, r: 2, w: 2, n: 3 }, b))).toEqual([false, true])
})

test('Theorem 1 and Lemma 3: no Boolean code with n = 4 has r + w < k + n', () => {
  const short = allWords(4, 3)
    .map((values) => parametersOf([...values.map((value) => value + 1), 4]))
    .filter(({ k, r, w, n }) => r + w < k + n)
  expect(short).toContainEqual({ k: 3, r: 3, w: 3, n: 4 })
  expect(short.filter((parameters) => anyCodeExists(parameters, 2))).toEqual([])
})

test.each([2, 3])(
  'Lemma 5: a row-wise invertible Boolean matrix of %i columns has at most one row more',
  (width) => {
    const exists = (height) =>
      allWords(2 ** width, height).some((masks) =>
        isRowWiseInvertible(
          GF2,
          masks.map((mask) => upTo(width).map((bit) => (mask >> bit) & 1)),
        ),
      )
    expect([width, width + 1, width + 2].map(exists)).toEqual([true, true, false])
  },
)

test('Theorem 8 holds only for k ≥ 2: replication has w ≥ k + 2', () => {
  const exceptions = perfectCodes(5).filter((code) => code.w >= code.k + 2 && anyCodeExists(code, 2))
  expect(exceptions).toEqual([3, 4, 5].map((n) => ({ k: 1, r: 1, w: n, n })))
})

test.each([
  [[2, 3, 4, 5], 'its generator would be 5 × 3'],
  [[2, 4, 2, 4], 'its variable matrix would be 4 × 2'],
  [[3, 4, 4, 5], '5 ones sum to one'],
  [[1, 2, 2, 3], '3 ones sum to one'],
])('%j is refused: %s', (values, reason) => {
  expect(() => createBooleanCode(parametersOf(values))).toThrow(failure('InvalidCodeError', reason))
})
