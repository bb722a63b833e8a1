import fc from 'fast-check'
import { expect, test } from 'vitest'
import { isWithin, normalizeFolder, normalizeName, printable } from '../../protocol/names.ts'

test.each([
  ['/a/b', 'a/b'],
  ['./a//./b/', 'a/b'],
  [' my notes .txt', ' my notes .txt'],
  ['Cafe\u0301', 'Caf\u00e9'],
  ['\u1112\u1161\u11ab/日本語/مرحبا', '한/日本語/مرحبا'],
  ['👩\u200d💻', '👩\u200d💻'],
  ['a..b/...', 'a..b/...'],
])('%j is spelt %j', (typed, name) => {
  expect(normalizeName(typed)).toBe(name)
})

test.each([
  ['', /is empty/],
  ['/./', /is empty/],
  ['a/../b', /contains "\.\."/],
  ['a\nb', /control character \(U\+000A\)/],
  ['\u001b[2J', /control character \(U\+001B\)/],
  ['gpj.\u202eexe', /U\+202E/],
  ['\ud800', /surrogate/],
  ['é'.repeat(128), /255 bytes/],
  ['a/'.repeat(513), /1025 bytes, and the limit is 1024/],
])('bad name %# is refused with the reason', (typed, reason) => {
  expect(() => normalizeName(typed)).toThrow(reason)
})

test('a spelling is stable, and a refusal is one printable line', () => {
  const typed = fc.string({
    unit: fc.oneof(fc.constantFrom('/', '.', '\u0301', '\n'), fc.string({ unit: 'binary', maxLength: 1 })),
  })
  const check = (text) => {
    let name
    try {
      name = normalizeFolder(text)
    } catch (error) {
      return error.name === 'InvalidInputError' && printable(error.message) === error.message
    }
    return normalizeFolder(name) === name && normalizeFolder(text.normalize('NFD')) === name
  }
  expect(fc.check(fc.property(typed, check), { seed: 1, numRuns: 2000 }).counterexample).toBeNull()
})

test('a folder holds itself and what is under it, not its namesakes', () => {
  expect(['a', 'a/b', 'ab', 'b/a'].filter((name) => isWithin('a', name))).toEqual(['a', 'a/b'])
})
