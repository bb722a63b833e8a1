// Runs the production sync on seeded users and faults, in virtual time. It needs a build.
import { spawnSync } from 'node:child_process'
import { register } from 'node:module'
import { setImmediate } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { MUTANTS } from './mutants.js'
import { TWINS } from './twins.js'

const USAGE =
  'usage: run.js [--from SEED] [--seeds COUNT] [--bail] [--break RULE] | --replay SEED | --mutants'
const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    seeds: { type: 'string', default: '1000' },
    replay: { type: 'string' },
    bail: { type: 'boolean' },
    break: { type: 'string' },
    mutants: { type: 'boolean' },
  },
})
const [from, seeds] = (values.replay ? [values.replay, 1] : [values.from, values.seeds]).map(Number)
if (!Number.isInteger(from) || !Number.isInteger(seeds) || (values.break && !MUTANTS[values.break])) {
  console.error(`${USAGE}\nThe rules are:\n  ${Object.keys(MUTANTS).join('\n  ')}`)
  process.exit(2)
}

/** A failure says something about a rule only if the unbroken build passes that seed. */
function runMutants() {
  const run = (...args) =>
    spawnSync(process.execPath, [fileURLToPath(import.meta.url), ...args], { encoding: 'utf8' })
  for (const rule of Object.keys(MUTANTS)) {
    const { stdout, stderr } = run('--break', rule, '--bail', '--from', values.from, '--seeds', values.seeds)
    const [how, seed] = /seed (\d+): .*/.exec(stdout) ?? []
    const isNoticed = how && run('--from', seed, '--seeds', '1').status === 0
    console.log(isNoticed ? `noticed  ${rule}: ${how.slice(0, 90)}` : `SURVIVED ${rule} ${stderr}`)
    if (!isNoticed) process.exitCode = 1
  }
}

async function loadOnTwins() {
  const sources = {}
  for (const module of Object.keys(TWINS)) {
    const names = Object.keys(module.startsWith('node:') ? await import(module) : TWINS[module])
    const exports = names
      .filter((name) => name !== 'default')
      .map((name) => `export const ${name} = twinOf('${module}', '${name}')`)
    sources[module] = [
      `import { twinOf } from ${JSON.stringify(new URL('twins.js', import.meta.url))}`,
      ...exports,
    ].join('\n')
  }
  register('./hooks.js', import.meta.url, { data: { sources, mutant: MUTANTS[values.break] } })
  const { simulate } = await import('./simulate.js')
  // The one real timer that is left writes out a batch that is slow to fill, in node/os/batches.ts. It may never fire.
  globalThis.setTimeout = () => undefined
  return simulate
}

async function runSeeds() {
  const simulate = await loadOnTwins()
  const totals = {}
  let [seed, failed] = [from, 0]
  const fail = (error) => {
    console.log(
      `FAILED seed ${seed}: ${values.replay ? error.stack : error.message.split('\n')[0].slice(0, 300)}`,
    )
    failed++
    if (values.bail) process.exit(1)
  }
  process.on('unhandledRejection', fail)
  for (; seed < from + seeds; seed++) {
    const counts = await simulate(seed, values.replay && console.log).catch(fail)
    for (const [what, count] of Object.entries(counts ?? {})) totals[what] = (totals[what] ?? 0) + count
    // Unhandled rejections are reported only between turns of the event loop.
    await setImmediate()
  }
  for (const [what, count] of Object.entries(totals).sort())
    console.log(`${String(count).padStart(10)}  ${what}`)
  console.log(`seeds ${from} to ${seed - 1}: ${failed} failures`)
  process.exitCode = failed > 0 ? 1 : 0
}

await (values.mutants ? runMutants() : runSeeds())
