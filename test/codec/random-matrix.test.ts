import { describe, expect, test } from 'vitest'
import {
  createMatrixCode,
  createRandomCode,
  GF2,
  GF65536,
  primeField,
  searchCode,
} from '../../codec/index.ts'
import { expectCorrect } from './contract.ts'
import { addDelta, changeOf, choose, failure, hex, pick, randomColumns, seeded, upTo } from './support.ts'

/** False on the named error. Any other error, and any wrong result, fails the test. */
function succeeds(errorName, attempt) {
  try {
    attempt()
    return true
  } catch (error) {
    if (error.name !== errorName) throw error
    return false
  }
}

function shuffled(n, random) {
  const keys = new Uint32Array(n)
  random(new Uint8Array(keys.buffer))
  return upTo(n).sort((a, b) => keys[a] - keys[b])
}

describe.each([GF2, primeField(3)])('Theorem 10 over $name', (field) => {
  const TRIALS = 300
  const [k, slack, n, b] = [6, 6, 36, field.order]

  test.each([0, 1, 3, 5])(
    'with %i spare symbols, reads and writes are right or fail, within the bound',
    (q) => {
      const random = seeded(`${field.name} ${q}`)
      let [reads, writes] = [0, 0]
      for (let trial = 0; trial < TRIALS; trial++) {
        const code = createRandomCode({ k, slack, n }, { field, random })
        const [data, next] = [0, 1].map(() => randomColumns(field, k, 4, random))
        const symbols = code.encode(data)
        const readers = shuffled(n, random).slice(0, k + slack + q)
        const writers = shuffled(n, random).slice(0, n - slack + q)
        reads += +succeeds('ReadFailedError', () =>
          expect(hex(code.decode(pick(symbols, readers)))).toBe(hex(data)),
        )
        writes += +succeeds('WriteFailedError', () => {
          const written = addDelta(code, symbols, code.delta(changeOf(code, data, next), writers))
          expect(hex(code.decode(pick(written, upTo(n))))).toBe(hex(next))
        })
      }
      // The chance that a random matrix with six columns and 6 + q rows has full rank.
      const fullRank = upTo(6).reduce((chance, i) => chance * (1 - b ** -(q + 1 + i)), 1)
      const tolerance = 4 * Math.sqrt((fullRank * (1 - fullRank)) / TRIALS) + 1 / TRIALS
      for (const rate of [reads / TRIALS, writes / TRIALS]) {
        expect(rate).toBeGreaterThanOrEqual(1 - b ** (2 - q))
        expect(Math.abs(rate - fullRank)).toBeLessThan(tolerance)
      }
    },
  )
})

test('a failed read or write names what is wrong', () => {
  const generator = [
    [1, 1],
    [1, 1],
    [1, 0],
    [0, 1],
  ]
  const code = createMatrixCode({ k: 1, r: 2, w: 3, n: 4 }, { field: GF2, generator, check: false })
  const data = [Uint8Array.of(9)]
  const symbols = code.encode(data)
  expect(() => code.decode(pick(symbols, [0, 1]))).toThrow(failure('ReadFailedError', 'rank 1 of 2'))
  expect(code.decode(pick(symbols, [0, 1, 3]))).toEqual(data)
  expect(() => code.delta(data, [0, 1, 3])).toThrow(failure('WriteFailedError', 'symbols at 2 in place'))
  expect(() => code.write(pick(symbols, [0, 3]), data, [0, 1, 3])).toThrow(failure('WriteFailedError'))
})

test('a stored generator restores a random code', () => {
  const random = seeded('restore')
  const code = createRandomCode({ k: 3, slack: 2, n: 7 }, { field: GF65536, random })
  const data = randomColumns(GF65536, 3, 10, random)
  const generator = JSON.parse(JSON.stringify(code.generator()))
  const restored = createMatrixCode(code, { field: GF65536, generator, check: false })
  expect(restored.decode(pick(code.encode(data), [0, 2, 3, 5, 6]))).toEqual(data)
})

describe('Theorem 9', () => {
  const random = seeded('search')
  const randomSets = (count, size, n) =>
    upTo(count).map(() =>
      shuffled(n, random)
        .slice(0, size)
        .sort((a, b) => a - b),
    )

  test('the search serves given sets over GF(2), at a size where no perfect Boolean code exists', () => {
    const [readSets, writeSets] = [randomSets(20, 16, 24), randomSets(20, 18, 24)]
    expectCorrect(searchCode({ k: 4, n: 24, readSets, writeSets }, { random }), readSets, writeSets)
  })

  test('with r + w = k + n + log|R| + log|W| + 4, a single attempt often succeeds', () => {
    const sets = { k: 4, n: 30, readSets: randomSets(8, 20, 30), writeSets: randomSets(16, 25, 30) }
    const found = upTo(60).filter(() =>
      succeeds('SearchLimitError', () => searchCode(sets, { random, attempts: 1 })),
    )
    expect(found.length).toBeGreaterThan(30)
  })

  test('the search finds (1, 2, 2, 3) over GF(3), and gives up over GF(2)', () => {
    const pairs = choose(upTo(3), 2)
    const sets = { k: 1, n: 3, readSets: pairs, writeSets: pairs }
    expectCorrect(searchCode(sets, { field: primeField(3), random }))
    expect(() => searchCode(sets, { random })).toThrow(failure('SearchLimitError', 'None of 1000'))
  })

  test('as printed it is false: these sets meet its conditions, and no Boolean code serves them', () => {
    // One write set, symbols 0 to 12. Each read set takes five of those and the ten that never change.
    const [k, r, w, n] = [2, 15, 13, 23]
    const [readSetCount, writeSetCount] = [choose(upTo(w), r - (n - w)).length, 1]
    expect(r).toBeGreaterThan(k + Math.log2(readSetCount) + 2)
    expect(w + r).toBeGreaterThan(n + k + Math.log2(writeSetCount) + 2)

    // Writing the four messages gives four words, and no two may agree on five of the 13 written symbols.
    // A symbol is four bits, one for each message; flipping them all changes no agreement.
    const pairs = choose(upTo(4), 2)
    const fits = (count, least, agreements) =>
      count === 0 ||
      upTo(8)
        .slice(least)
        .some((bits) => {
          const next = pairs.map(([a, b], i) => agreements[i] + +(((bits >> a) & 1) === ((bits >> b) & 1)))
          return Math.max(...next) < 5 && fits(count - 1, bits, next)
        })
    expect([w - 1, w].map((count) => fits(count, 0, Array(6).fill(0)))).toEqual([true, false])
  })
})

const sets = { k: 1, n: 3, readSets: [[0, 1]], writeSets: [[1, 2]] }

test.each([
  [() => createRandomCode({ k: 2, slack: 4, n: 5 }), 'slack must be a whole number from 0 to n − k'],
  [() => createRandomCode({ k: 0, slack: 1, n: 5 }), 'k must be a whole number'],
  [() => createRandomCode({ k: 3000, slack: 1, n: 60_000 }), 'too large to solve'],
  [() => searchCode({ ...sets, readSets: [] }), 'readSets must be an array that holds at least one'],
  [() => searchCode({ ...sets, writeSets: [[1, 3]] }), 'from 0 to 2, but got 3'],
  [() => searchCode({ ...sets, writeSets: [[2]] }), 'r + w must be at least k + n'],
  [() => searchCode({ ...sets, n: -1 }), 'n must be a whole number from 1'],
  [() => searchCode(sets, { attempts: Number.POSITIVE_INFINITY }), 'attempts must be a whole number'],
])('bad input %# is refused with its cause', (call, cause) => {
  expect(call).toThrow(cause)
})
