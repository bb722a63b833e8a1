// Mutants match compiled text, so a rename could disarm one unseen.
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { MUTANTS } from './mutants.js'
import { mutatedFiles } from './mutation.js'

const built = fileURLToPath(new URL('../../dist/protocol', import.meta.url))
/** The names in a piece of code, outside its strings. */
const namesIn = (code) => code.replace(/'[^']*'/g, '').match(/#?[a-z_]\w*/gi) ?? []

test.each(MUTANTS)('the mutant of "%s" still applies', (_, ...patches) => {
  const files = [...mutatedFiles(built, patches).values()]
  expect(files.map(({ original, mutated }) => mutated !== original)).toEqual(files.map(() => true))
  // A replacement that uses a private name which is gone would not even parse.
  for (const { original, mutated } of files) {
    const known = new Set(namesIn(original))
    expect(namesIn(mutated).filter((name) => name.startsWith('#') && !known.has(name))).toEqual([])
  }
})

test('a mutant whose text is gone is an error', () => {
  expect(() => mutatedFiles(built, ['records.js', 'no such text', ''])).toThrow('0 times')
})
