import fc from 'fast-check'
import { expect, test } from 'vitest'
import { checkParameters } from '../../codec/parameters.ts'
import { parametersOf } from './support.ts'

function refusalOf(parameters) {
  try {
    checkParameters(parameters)
  } catch (error) {
    return error
  }
}

test.each([
  [[3, 3, 3, 4], 'r + w must be at least k + n, but 6 < 7', '(3, 3, 4, 4)'],
  [[2, 4, 4, 5], 'r + w must equal k + n, but 8 > 7', '(2, 4, 3, 5)'],
  [[3, 2, 5, 5], 'r must be at least k', '(3, 3, 5, 5)'],
  [[3, 5, 2, 5], 'w must be at least k', '(3, 5, 3, 5)'],
  [[2, 6, 1, 5], 'r must be at most n', '(2, 5, 2, 5)'],
  [[2, 3, 6, 5], 'w must be at most n', '(2, 3, 4, 5)'],
  [[2, 3, 255, 256], 'n must be at most 255', '(2, 3, 254, 255)'],
  [[0, 3, 2, 5], 'k must be a whole number of at least 1', '(1, 3, 3, 5)'],
  [[2, 2.6, 4, 5], 'r must be a whole number', '(2, 3, 4, 5)'],
  [[2, 3, '4', 5], 'w must be a number, but its type is string', '(2, 3, 4, 5)'],
])('%j is refused: %s', (values, bound, nearby) => {
  const error = refusalOf(parametersOf(values))
  expect(error.name).toBe('InvalidCodeError')
  expect(error.message).toContain(bound)
  expect(error.message).toContain(`nearby is ${nearby}`)
})

test('missing parameters are refused', () => {
  expect(refusalOf(undefined).name).toBe('InvalidCodeError')
})

test('just the perfect codes pass, and the code that a refusal suggests is one', () => {
  const isPerfect = ([k, r, w, n]) =>
    [k, r, w, n].every(Number.isInteger) && 1 <= k && k <= r && r <= n && n <= 255 && r + w === k + n
  const value = fc.oneof({ weight: 8, arbitrary: fc.nat(4) }, fc.nat(300), fc.double())
  const property = fc.property(fc.tuple(value, value, value, value), (values) => {
    const error = refusalOf(parametersOf(values))
    expect(error === undefined).toBe(isPerfect(values))
    if (error)
      expect(isPerfect(/nearby is \((.*)\)/.exec(error.message)[1].split(',').map(Number))).toBe(true)
  })
  fc.assert(property, { numRuns: 3000 })
})
