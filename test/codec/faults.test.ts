import { describe, expect, test } from 'vitest'
import {
  correct,
  createBooleanCode,
  createCode,
  createMatrixCode,
  createRandomCode,
  GF256,
  GF65536,
  isConsistent,
  majorityVote,
  primeField,
} from '../../codec/index.ts'
import {
  allWords,
  binomial,
  choose,
  columnsOf,
  elementsOf,
  failure,
  hex,
  perfectCodes,
  pick,
  randomColumns,
  seeded,
  upTo,
} from './support.ts'

const random = seeded('faults')

function codeword(code) {
  const data = randomColumns(code.field, code.k, 8, random)
  return { data, symbols: code.encode(data) }
}

/** Spoils one byte of each faulty symbol. Some faults share an element and some do not. */
function spoil(code, symbols, faulty) {
  const spoiled = pick(symbols, upTo(code.n))
  for (const position of faulty) {
    const error = new Uint8Array(8)
    error[position % 3] = 1 + (position % (Math.min(code.field.order, 256) - 1))
    spoiled.set(position, code.add(symbols[position], error))
  }
  return spoiled
}

const faultSets = (positions, most) => upTo(most + 1).flatMap((size) => choose(positions, size))
const wide = { k: 2, r: 3, w: 8, n: 9 }

describe.each([
  ['GF(256)', createCode(wide, { random })],
  ['GF(65536)', createMatrixCode(wide, { field: GF65536, random })],
  ['GF(11)', createMatrixCode(wide, { field: primeField(11), random })],
  [
    'a given generator',
    createMatrixCode(wide, { generator: createCode(wide).generator().reverse(), random }),
  ],
  ['Boolean replication', createBooleanCode({ k: 1, r: 1, w: 7, n: 7 })],
])('%s', (_, code) => {
  const { data, symbols } = codeword(code)

  test('up to n − r faults are detected', () => {
    for (const faulty of faultSets(upTo(code.n), code.n - code.r)) {
      expect(isConsistent(code, spoil(code, symbols, faulty))).toBe(faulty.length === 0)
    }
  })

  test('up to ⌊(n − r)/2⌋ faults are located and corrected', () => {
    for (const faulty of faultSets(upTo(code.n), 3)) {
      expect(correct(code, spoil(code, symbols, faulty))).toEqual({ data, symbols, faulty })
    }
  })

  test('two missing symbols cost as much as one faulty one, and are rebuilt', () => {
    for (const faulty of faultSets(upTo(code.n).slice(2), 2)) {
      const given = new Map([...spoil(code, symbols, faulty)].slice(2).reverse())
      expect(correct(code, given)).toEqual({ data, symbols, faulty })
    }
  })

  test('one fault too many is refused', () => {
    const given = spoil(code, symbols, [1, 2, 3])
    given.delete(0)
    expect(() => correct(code, given)).toThrow(failure('UncorrectableError', 'More than 2 of these'))
  })
})

test('every word over GF(7) is corrected just if it lies within the limit of a codeword', () => {
  const code = createMatrixCode({ k: 1, r: 2, w: 5, n: 6 }, { field: primeField(7) })
  const codewords = allWords(7, 2).map(([x, v]) => elementsOf(code.encode(columnsOf(x), columnsOf(v))))
  // Subtracting a codeword clears any two symbols, so these words stand for all.
  for (const tail of allWords(7, 4)) {
    const word = [0, 0, ...tail]
    const near = codewords.find((other) => other.filter((element, i) => element !== word[i]).length <= 2)
    const attempt = () => elementsOf(correct(code, pick(columnsOf(...word), upTo(6))).symbols)
    if (near) expect(attempt()).toEqual(near)
    else expect(attempt).toThrow('are faulty')
  }
})

test('60 ruined symbols of 160 are corrected, far beyond any vote', () => {
  const code = createCode({ k: 20, r: 40, w: 140, n: 160 }, { random })
  const { data, symbols } = codeword(code)
  const faulty = upTo(60).map((index) => 2 * index)
  const given = pick(symbols, upTo(160))
  for (const position of faulty) given.set(position, randomColumns(GF256, 1, 8, random)[0])
  expect(correct(code, given)).toEqual({ data, symbols, faulty })
  expect(() => majorityVote(code, given)).toThrow(failure('SearchLimitError', '40 of 160'))
})

describe('Theorem 4', () => {
  test('the vote wins just where C(n − ℓ, r) > C(n, r)/2, and there `correct` agrees', () => {
    for (const parameters of perfectCodes(8).filter(({ k, r, n }) => k <= 2 && r < n)) {
      const { r, n } = parameters
      const code = createCode(parameters, { random })
      const { data, symbols } = codeword(code)
      for (const count of upTo(n - r + 1)) {
        const given = pick(symbols, upTo(n))
        for (const position of upTo(count)) given.set(position, randomColumns(GF256, 1, 8, random)[0])
        if (2 * binomial(n - count, r) > binomial(n, r)) {
          expect([majorityVote(code, given), correct(code, given).data].map(hex)).toEqual([
            hex(data),
            hex(data),
          ])
        } else {
          expect(() => majorityVote(code, given)).toThrow(failure('UncorrectableError', 'majority'))
        }
      }
    }
  })

  test('the printed condition n!(r + ℓ)!/((n − ℓ)! r!) < 1/2 never holds', () => {
    const factorial = (value) => (value === 0 ? 1 : value * factorial(value - 1))
    const values = perfectCodes(12).flatMap(({ r, n }) =>
      upTo(n + 1).map((l) => (factorial(n) * factorial(r + l)) / (factorial(n - l) * factorial(r))),
    )
    expect(Math.min(...values)).toBe(1)
  })
})

test('what cannot be checked is refused', () => {
  const code = createMatrixCode(wide, { generator: createCode(wide).generator() })
  const { symbols } = codeword(code)
  for (const check of [isConsistent, correct, majorityVote]) {
    expect(() => check(code, pick(symbols, [0, 1, 2]))).toThrow(
      failure('InvalidSymbolsError', 'more than r = 3'),
    )
    const short = pick(symbols, upTo(9)).set(8, new Uint8Array(1))
    expect(() => check(code, short)).toThrow(failure('InvalidSymbolsError', 'one length'))
  }
  const unchecked = createRandomCode({ k: 2, slack: 1, n: 9 })
  expect(() => correct(unchecked, pick(symbols, upTo(9)))).toThrow(
    failure('InvalidCodeError', 'no known distance'),
  )
})
