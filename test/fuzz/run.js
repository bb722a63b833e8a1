import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { fuzz } from './targets.js'

const { values } = parseArgs({
  options: { runs: { type: 'string', default: '20000' }, seed: { type: 'string' } },
})
const options = { numRuns: Number(values.runs), seed: Number(values.seed ?? randomInt(2 ** 31)) }
if (!Object.values(options).every(Number.isSafeInteger)) {
  console.error('usage: npm run fuzz -- [--runs N] [--seed S]')
  process.exit(2)
}
console.log(`seed ${options.seed}`)
console.log(await fuzz(options, (target) => console.log(`${target}: ${options.numRuns} inputs passed`)))
