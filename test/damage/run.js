import { parseArgs } from 'node:util'
import { damage } from './damage.js'

const { values } = parseArgs({
  options: { runs: { type: 'string', default: '500' }, seed: { type: 'string', default: '0' } },
})
const [runs, first] = [Number(values.runs), Number(values.seed)]
if (!(Number.isInteger(runs) && runs > 0 && Number.isInteger(first) && first >= 0)) {
  console.error('usage: npm run damage -- [--runs N] [--seed FIRST]')
  process.exit(2)
}
const seeds = Array.from({ length: runs }, (_, index) => first + index)
const results = await damage(seeds, ({ seed, file, story, outcome, error, log }) => {
  console.log(`seed ${seed}: ${file} ${story}: ${error ? 'FAILED' : outcome}`)
  if (error) console.log(error, `\n${log}\nreplay: npm run damage -- --seed ${seed} --runs 1`)
})

const byFile = {}
for (const { file = 'none', outcome, error } of results) {
  const kind = file.replace(/[0-9a-f]{14,}|\d+/g, '*')
  byFile[kind] ??= { healed: 0, rebuilt: 0, advised: 0, failed: 0 }
  byFile[kind][error ? 'failed' : outcome]++
}
console.table(byFile)
const failures = results.filter(({ error }) => error).length
console.log(`${runs} runs, ${failures} failed`)
process.exitCode = failures > 0 ? 1 : 0
