import { setImmediate } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { RACES } from './races.js'
import { REBUILDS } from './rebuilds.js'
import { RESUMES } from './resumes.js'
import { simulate } from './simulate.js'
import { SLOW_LINES } from './slow-lines.js'
import { checkNoStarvation } from './starvation.js'
import { STORIES } from './stories.js'

const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    seeds: { type: 'string', default: '2000' },
    replay: { type: 'string' },
    bail: { type: 'boolean' },
  },
})
const [from, seeds] = (values.replay ? [values.replay, 1] : [values.from, values.seeds]).map(Number)
if (!Number.isInteger(from) || !Number.isInteger(seeds)) {
  console.error('usage: npm run sim -- [--from SEED] [--seeds COUNT] [--bail] | --replay SEED')
  process.exit(2)
}

// Most errors here are refusals, whose stacks are costly and of no use.
if (!values.replay) Error.stackTraceLimit = 0

const totals = {}
let [ran, failed] = [0, 0]
function fail(what, error) {
  console.log(`FAILED ${what}: ${values.replay ? error.stack : error.message.split('\n')[0].slice(0, 300)}`)
  failed++
  if (values.bail) process.exit(1)
}
process.on('unhandledRejection', (error) => fail(`seed ${from + ran}, with an unhandled rejection`, error))

await checkNoStarvation().catch((error) => fail('a large write among small ones', error))
for (const [race, check] of Object.entries({ ...RACES, ...STORIES, ...REBUILDS, ...RESUMES, ...SLOW_LINES }))
  await check().catch((error) => fail(race, error))
for (; ran < seeds; ran++) {
  const counts = await simulate(from + ran, values.replay && console.log).catch((error) =>
    fail(`seed ${from + ran}`, error),
  )
  for (const [what, count] of Object.entries(counts ?? {})) totals[what] = (totals[what] ?? 0) + count
  // Unhandled rejections are reported only between turns of the event loop.
  await setImmediate()
  if ((ran + 1) % 5000 === 0) console.log(`${ran + 1} seeds, ${failed} failures`)
}
for (const [what, count] of Object.entries(totals).sort())
  console.log(`${String(count).padStart(10)}  ${what}`)
console.log(`seeds ${from} to ${from + ran - 1}: ${failed} failures`)
process.exitCode = failed > 0 ? 1 : 0
