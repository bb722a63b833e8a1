// The expected values are the paper's. It numbers symbols from 1, and the codec from 0.
import { describe, expect, test } from 'vitest'
import { createBooleanCode, createMatrixCode, primeField } from '../../codec/index.ts'
import { allWords, columnsOf, elementsOf, pick, replace, upTo } from './support.ts'

const figure1 = createBooleanCode({ k: 2, r: 3, w: 3, n: 4 })
const figure2 = createMatrixCode(
  { k: 1, r: 2, w: 2, n: 3 },
  {
    field: primeField(3),
    generator: [
      [0, 1],
      [1, 1],
      [2, 1],
    ],
  },
)

const positions = (numbers) => numbers.map((number) => number - 1)

/** Contents, code and line, for each choice of contents and slack. */
function tableOf(code) {
  return allWords(code.field.order, code.r).map((word) => {
    const [x, v] = [word.slice(0, code.k), word.slice(code.k)]
    return [x, elementsOf(code.encode(columnsOf(...x), columnsOf(...v))), v]
      .map((cells) => cells.join(''))
      .join(' ')
  })
}

function expectReadFormula(code, readers, formula) {
  for (const y of allWords(code.field.order, code.n)) {
    const data = code.decode(pick(columnsOf(...y), positions(readers)))
    expect(elementsOf(data)).toEqual(formula(...y).map((sum) => sum % code.field.order))
  }
}

function expectWriteFormula(code, writers, formula) {
  for (const change of allWords(code.field.order, code.k)) {
    const gammas = code.delta(columnsOf(...change), positions(writers))
    const added = upTo(code.n).map((position) => gammas.get(position)?.[0] ?? 0)
    expect(added).toEqual(formula(...change).map((sum) => sum % code.field.order))
  }
}

test('Table 1', () => {
  expect(tableOf(figure1)).toEqual([
    '00 0000 0',
    '00 1111 1',
    '01 0101 0',
    '01 1010 1',
    '10 0011 0',
    '10 1100 1',
    '11 0110 0',
    '11 1001 1',
  ])
})

test('Table 2', () => {
  expect(tableOf(figure2)).toEqual([
    '0 000 0',
    '0 111 1',
    '0 222 2',
    '1 012 0',
    '1 120 1',
    '1 201 2',
    '2 021 0',
    '2 102 1',
    '2 210 2',
  ])
})

describe('Figure 1', () => {
  test('the generator', () => {
    expect(figure1.generator().map((row) => row.join(''))).toEqual(['001', '011', '101', '111'])
  })

  test.each([
    [[1, 2, 3], (y1, y2, y3) => [y1 + y3, y1 + y2]],
    [[1, 2, 4], (y1, y2, _, y4) => [y2 + y4, y1 + y2]],
    [[1, 3, 4], (y1, _, y3, y4) => [y1 + y3, y3 + y4]],
    [[2, 3, 4], (_, y2, y3, y4) => [y2 + y4, y3 + y4]],
  ])('reading %j', (readers, formula) => expectReadFormula(figure1, readers, formula))

  test.each([
    [[1, 2, 3], (d1, d2) => [d1 + d2, d1, d2, 0]],
    [[1, 2, 4], (d1, d2) => [d1, d1 + d2, 0, d2]],
    [[1, 3, 4], (d1, d2) => [d2, 0, d1 + d2, d1]],
    [[2, 3, 4], (d1, d2) => [0, d2, d1, d1 + d2]],
  ])('writing %j', (writers, formula) => expectWriteFormula(figure1, writers, formula))
})

describe('Figure 2', () => {
  test.each([
    [[1, 2], (y1, y2) => [2 * y1 + y2]],
    [[1, 3], (y1, _, y3) => [y1 + 2 * y3]],
    [[2, 3], (_, y2, y3) => [2 * y2 + y3]],
  ])('reading %j', (readers, formula) => expectReadFormula(figure2, readers, formula))

  test.each([
    [[1, 2], (d) => [d, 2 * d, 0]],
    [[1, 3], (d) => [2 * d, 0, d]],
    [[2, 3], (d) => [0, d, 2 * d]],
  ])('writing %j', (writers, formula) => expectWriteFormula(figure2, writers, formula))
})

describe('the examples of Section 1', () => {
  test('RAID 4 reads three bits from y2, y3 and y4, and writes only to all four', () => {
    const raid = createBooleanCode({ k: 3, r: 3, w: 4, n: 4 })
    expectReadFormula(raid, [2, 3, 4], (_, y2, y3, y4) => [y2 + y3 + y4, y2, y3])
    expect(() => raid.delta(columnsOf(1, 0, 0), [1, 2, 3])).toThrow('needs w = 4')
  })

  test('(0, 1, 1, ?) holds (1, 1) and ends in 0; writing (0, 1) around y2 gives (0, 1, 0, 1)', () => {
    const known = pick(columnsOf(0, 1, 1), [0, 1, 2])
    expect(elementsOf(figure1.decode(known))).toEqual([1, 1])
    const whole = [...figure1.rebuild(known, upTo(4)).values()]
    expect(elementsOf(whole)).toEqual([0, 1, 1, 0])
    const written = figure1.write(known, columnsOf(0, 1), positions([1, 3, 4]))
    expect(elementsOf(replace(whole, written))).toEqual([0, 1, 0, 1])
  })
})

test('against the abstract, two codewords can be more than w apart', () => {
  const [first, second] = [0, 1].map((v) => elementsOf(figure1.encode(columnsOf(0, 0), columnsOf(v))))
  expect(first.filter((bit, position) => bit !== second[position]).length).toBeGreaterThan(figure1.w)
})
