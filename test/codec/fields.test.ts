import fc from 'fast-check'
import { expect, test } from 'vitest'
import { createMatrixCode, GF2, GF256, GF65536, primeField } from '../../codec/index.ts'
import { longProduct, upTo } from './support.ts'

const fields = [GF2, GF256, GF65536, primeField(3), primeField(251), primeField(257), primeField(65_521)]

test.each(fields)('$name obeys the field laws', (field) => {
  const { add, multiply, negate, invert, order } = field
  const element = fc.nat(order - 1)
  const laws = fc.property(element, element, element, (a, b, c) => {
    expect(multiply(a, add(b, c))).toBe(add(multiply(b, a), multiply(c, a)))
    expect(multiply(a, multiply(b, c))).toBe(multiply(multiply(a, b), c))
    expect(add(a, negate(a))).toBe(0)
  })
  fc.assert(laws)
  expect(upTo(order).filter((a) => a > 0 && multiply(a, invert(a)) !== 1)).toEqual([])
})

test.each([
  [GF256, 0x11d],
  [GF65536, 0x1100b],
])('the tables of extension field %# agree with long multiplication', (field, polynomial) => {
  const element = fc.nat(field.order - 1)
  const agree = (a, b) => field.multiply(a, b) === longProduct(a, b, polynomial, field.order)
  fc.assert(fc.property(element, element, agree), { numRuns: 2000 })
})

test('two-byte elements are little-endian', () => {
  const sum = Uint8Array.of(1, 0)
  GF65536.addMultiple(sum, Uint8Array.of(0x00, 0x80), 2)
  expect([...sum]).toEqual([0x0a, 0x10])
})

test.each([3, 251, 257])('GF(%i) draws every element equally often from evenly spread input', (p) => {
  const field = primeField(p)
  const span = 256 ** field.elementBytes
  const view = (bytes) => (p < 256 ? bytes : new Uint16Array(bytes.buffer))
  let next = 0
  const counter = (target) => view(target).set(view(target).map(() => next++))
  const each = 2 * Math.floor(span / p)
  const drawn = new Uint8Array(each * p * field.elementBytes)
  field.draw(drawn, counter)
  const counts = Array(p).fill(0)
  for (const element of view(drawn)) counts[element]++
  expect(counts).toEqual(Array(p).fill(each))
})

test('a stuck random source gives an error and not a hang', () => {
  expect(() => primeField(3).draw(new Uint8Array(1), (target) => target.fill(255))).toThrow('not uniform')
})

test.each([0, 1, 4, 49, 2.5, 65_537, '3'])('primeField(%j) is refused', (p) => {
  expect(() => primeField(p)).toThrow('needs a prime from 2 to 65521')
})

test('primeField(2) is GF2', () => {
  expect(primeField(2)).toBe(GF2)
})

test('bytes that are no elements are refused', () => {
  const encode = (field, ...bytes) =>
    createMatrixCode({ k: 1, r: 2, w: 2, n: 3 }, { field }).encode([Uint8Array.from(bytes)])
  expect(() => encode(primeField(5), 4, 5)).toThrow('Byte 1 holds 5, which is no element of GF(5)')
  expect(() => encode(primeField(257), 1, 1)).toThrow('holds 257')
  expect(() => encode(GF65536, 1, 2, 3)).toThrow('a length of 3 must be padded')
})
