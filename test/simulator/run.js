import { setImmediate } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { Chance } from './chance.js'
import { planOf } from './plan.js'
import { simulate } from './simulate.js'
import { ALL_STORIES } from './story-list.js'

const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    seeds: { type: 'string', default: '2000' },
    replay: { type: 'string' },
    stories: { type: 'string', default: '' },
    with: { type: 'string' },
    bail: { type: 'boolean' },
  },
})
const [from, seeds] = (values.replay ? [values.replay, 1] : [values.from, values.seeds]).map(Number)
if (!Number.isInteger(from) || !Number.isInteger(seeds)) {
  console.error(
    'usage: npm run sim -- [--from SEED] [--seeds COUNT] [--with FAULT] [--stories TEXT|none] [--bail] | --replay SEED',
  )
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
let running
process.on('unhandledRejection', (error) => fail(`${running}, with an unhandled rejection`, error))

async function attempt(what, check) {
  running = what
  const result = await check().catch((error) => fail(what, error))
  // Unhandled rejections are reported only between turns of the event loop.
  await setImmediate()
  return result
}

for (const [title, story] of values.replay || values.stories === 'none' ? [] : Object.entries(ALL_STORIES))
  if (title.includes(values.stories)) await attempt(`"${title}"`, story)
for (; ran < seeds; ran++) {
  if (values.with && !planOf(new Chance(from + ran)).faults.includes(values.with)) continue
  const counts = await attempt(`seed ${from + ran}`, () => simulate(from + ran, values.replay && console.log))
  for (const [what, count] of Object.entries(counts ?? {})) totals[what] = (totals[what] ?? 0) + count
  if ((ran + 1) % 5000 === 0) console.log(`${ran + 1} seeds, ${failed} failures`)
}
for (const [what, count] of Object.entries(totals).sort())
  console.log(`${String(count).padStart(10)}  ${what}`)
console.log(`seeds ${from} to ${from + ran - 1}: ${failed} failures`)
process.exitCode = failed > 0 ? 1 : 0
