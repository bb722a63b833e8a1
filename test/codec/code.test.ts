import { describe, expect, test } from 'vitest'
import { createCode, GF256, referenceKernel } from '../../codec/index.ts'
import { expectCorrect } from './contract.ts'
import { choose, failure, hex, perfectCodes, pick, randomColumns, replace, seeded, upTo } from './support.ts'

const random = seeded('code')
const standard = { k: 2, r: 3, w: 4, n: 5 }

test('every perfect code up to n = 7 reads from every r symbols after writes to every w', () => {
  for (const parameters of perfectCodes(7)) expectCorrect(createCode(parameters))
})

test.each([
  { k: 100, r: 180, w: 175, n: 255 },
  { k: 255, r: 255, w: 255, n: 255 },
  { k: 1, r: 255, w: 1, n: 255 },
  { k: 1, r: 1, w: 255, n: 255 },
])('($k, $r, $w, $n) works at the limit of GF(256)', (parameters) => {
  const { r, w, n } = parameters
  expectCorrect(createCode(parameters), [upTo(r), upTo(n).slice(-r)], [upTo(w), upTo(n).slice(-w)])
})

test('any r symbols rebuild all n', () => {
  const code = createCode({ k: 2, r: 4, w: 5, n: 7 })
  const symbols = code.encode(randomColumns(GF256, 2, 33, random))
  for (const readers of choose(upTo(7), 4)) {
    expect(code.rebuild(pick(symbols, readers), [6, 0, 3, 1, 2, 5, 4])).toEqual(pick(symbols, upTo(7)))
  }
})

describe('complete', () => {
  const parameters = { k: 2, r: 5, w: 4, n: 7 }
  const data = randomColumns(GF256, 2, 21, random)

  test('agrees with any mix of up to r − k pins', () => {
    const code = createCode(parameters)
    for (const positions of [0, 1, 2, 3].flatMap((size) => choose(upTo(7), size))) {
      const old = randomColumns(GF256, 7, 21, random)
      const pins = pick(old, positions)
      for (const position of positions.filter((position) => position % 2 === 0)) {
        old[position].fill(0)
        pins.set(position, 'zero')
      }
      const written = code.complete(data, pins)
      expect([...written.keys()]).toEqual(upTo(7).filter((position) => !pins.has(position)))
      for (const readers of choose(upTo(7), 5)) {
        expect(hex(code.decode(pick(replace(old, written), readers)))).toBe(hex(data))
      }
    }
  })

  test('draws what the pins leave free, and multiplies nothing for a zero pin', () => {
    const calls = []
    const code = createCode(parameters, {
      random: () => calls.push('draw'),
      kernel: {
        ...referenceKernel,
        multiply(matrix, inputs, byteLength) {
          calls.push(`${matrix.rows} × ${inputs.length}`)
          return referenceKernel.multiply(matrix, inputs, byteLength)
        },
      },
    })
    code.complete(data, new Map([[1, 'zero']]))
    code.complete(data, new Map([[1, data[0]]]))
    code.delta(data, [0, 2, 4, 6])
    expect(calls).toEqual(['draw', 'draw', '6 × 4', 'draw', 'draw', '6 × 5', '4 × 2'])
  })
})

test('the default slack is fresh to the last byte of a long column', () => {
  const code = createCode(standard)
  const zeros = [new Uint8Array(200_000), new Uint8Array(200_000)]
  const tails = [code.encode(zeros), code.encode(zeros)].flat().map((symbol) => hex([symbol.subarray(-16)]))
  expect(new Set(tails).size).toBe(10)
})

test('a zero change to all n symbols refreshes the slack and keeps the data', () => {
  const code = createCode(standard)
  const zeros = [new Uint8Array(16), new Uint8Array(16)]
  const gammas = code.delta(zeros, upTo(5))
  expect(code.decode(gammas)).toEqual(zeros)
  for (const gamma of gammas.values()) expect(gamma).not.toEqual(zeros[0])
})

test.each([0, 1, 4097])(
  'results of %i bytes are the caller’s own, and inputs stay as they were',
  (length) => {
    const code = createCode({ k: 1, r: 1, w: 3, n: 3 })
    const data = [Buffer.alloc(length + 3, 7).subarray(3)]
    const symbols = code.encode(data)
    const results = [
      ...symbols,
      ...code.decode(pick(symbols, [1])),
      ...code.rebuild(pick(symbols, [1]), [1]).values(),
    ]
    expect(new Set([...data, ...results].map((buffer) => buffer.buffer)).size).toBe(6)
    code.encode([new Uint8Array(length)])
    for (const buffer of [...data, ...results]) expect(hex([buffer])).toBe('07'.repeat(length))
    for (const result of results) expect(result.buffer.byteLength).toBe(length)
  },
)

const two = [new Uint8Array(4), new Uint8Array(4)]
const five = upTo(5).map(() => new Uint8Array(4))

test.each([
  [(code) => code.encode([two[0]]), 'takes 2 columns of data, but got 1'],
  [(code) => code.encode(new Uint8Array(2)), 'an array with one Uint8Array for each column'],
  [(code) => code.encode(['ab', 'cd']), 'must be a Uint8Array'],
  [(code) => code.encode([new Uint16Array(4), two[1]]), 'must be a Uint8Array'],
  [(code) => code.encode([two[0], new Uint8Array(5)]), 'got 4 and 5 bytes'],
  [(code) => code.encode(two, two), 'takes 1 columns of slack, but got 2'],
  [(code) => code.decode(five), 'a Map from position to bytes'],
  [(code) => code.decode(pick(five, [0, 1])), 'needs r = 3 symbols, but got 2'],
  [(code) => code.decode(pick(five, [0, 1, 5])), 'from 0 to 4, but got 5'],
  [(code) => code.decode(pick(five, [0, 1, '2'])), 'the string "2"'],
  [(code) => code.decode(pick(two, [0, 1, 2])), 'must be a Uint8Array'],
  [(code) => code.delta(two, [0, 1, 2]), 'needs w = 4 writers, but got 3'],
  [(code) => code.delta(two, [0, 1, 2, 2]), 'Position 2 is given twice'],
  [(code) => code.delta(two, new Set([0, 1, 2, 3])), 'an array of numbers'],
  [(code) => code.complete(two, pick(five, [0, 1])), 'can pin 1 symbols, but got 2'],
  [(code) => code.complete(two, new Map([[0, new Uint8Array(3)]])), 'got 4 and 3 bytes'],
  [(code) => code.rebuild(pick(five, [0, 1, 2]), [-1]), 'from 0 to 4, but got -1'],
  [(code) => code.add(two[0], new Uint8Array(1)), 'got 4 and 1 bytes'],
])('bad input %# is refused with its cause', (call, cause) => {
  expect(() => call(createCode(standard))).toThrow(failure('InvalidSymbolsError', cause))
})
