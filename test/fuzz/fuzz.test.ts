import { expect, test } from 'vitest'
import { fuzz } from './targets.js'

test('the decoders stand up to mutated wire messages, records and disk contents', async () => {
  expect(await fuzz({ seed: 1, numRuns: 1000 })).toBe('still serving')
})
