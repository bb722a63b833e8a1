// Stored data depends on these values. If one changes, existing stores can no longer be read.
import { createHash } from 'node:crypto'
import { expect, test } from 'vitest'
import { createCode, GF256, referenceKernel, simdKernel } from '../../codec/index.ts'
import { hex, longProduct, pick, upTo } from './support.ts'

const standard = { k: 2, r: 3, w: 4, n: 5 }

test('the polynomial is 0x11d', () => {
  expect(GF256.multiply(0x80, 2)).toBe(0x1d)
})

test('row i of the generator holds the powers of i + 1, whatever n is', () => {
  const rows = [
    [1, 1, 1],
    [1, 2, 4],
    [1, 3, 5],
    [1, 4, 16],
    [1, 5, 17],
  ]
  expect(createCode(standard).generator()).toEqual(rows)
  expect(createCode({ k: 1, r: 3, w: 7, n: 9 }).generator().slice(0, 5)).toEqual(rows)

  const largest = createCode({ k: 255, r: 255, w: 255, n: 255 }).generator()
  expect(createHash('sha256').update(Uint8Array.from(largest.flat())).digest('hex')).toBe(
    'd9aa014f6710d40d74b1930b594d25e92052c4971c3df89fa4aa7e17a171ab23',
  )
})

test.each([simdKernel(), referenceKernel])(
  'the $name kernel gives the fixed symbols and deltas',
  (kernel) => {
    const code = createCode(standard, { kernel, random: (slack) => slack.set([0x80, 0xff, 0x01, 0xc3]) })
    const data = [Buffer.from('Read'), Buffer.from('Writ')]
    expect(hex(code.encode(data))).toBe('85e809d3 c65ab7a7 11d7df10 fbfbc805 2c76a0b2')
    expect(hex(code.delta(data, [0, 1, 3, 4]).values())).toBe('80d36371 d2b60215 ab6c26f7 79da24e2')
  },
)

test('(1, r, n − r + 1, n) is Shamir sharing: the secret is the value at 0 of the shares at 1 to n', () => {
  const code = createCode({ k: 1, r: 3, w: 3, n: 5 })
  const times = (a, b) => longProduct(a, b, 0x11d, 256)
  const shares = upTo(5).map((i) => Uint8Array.of(42 ^ times(i + 1, 200 ^ times(i + 1, 99))))
  expect(code.decode(pick(shares, [4, 0, 2]))).toEqual([Uint8Array.of(42)])
})
