// Runs the production sync on seeded users, meetings and faults, in virtual time. It needs a build.
import { fork, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { register } from 'node:module'
import { setImmediate } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { Journal } from './journal.js'
import { MUTANTS } from './mutants.js'
import { TWINS } from './twins.js'

const USAGE = `usage: run.js [--from SEED] [--seeds COUNT] [--jobs COUNT] [--bail] [--mutants]
       run.js --replay SEED [--path PATH] [--verbose]
Both take --world twin|real|mixed, --long and --break RULE.`
/** In a mixed run, one seed in so many has production members. It is prime, so that those get every kind of plan. */
const REAL_SHARE = 199
const RUNNER = fileURLToPath(import.meta.url)

const text = (fallback) => ({ type: 'string', default: fallback })
const flag = { type: 'boolean' }
const { values } = parseArgs({
  options: {
    ...{ from: text('1'), seeds: text('1000'), jobs: text('1'), world: text('mixed') },
    ...{ replay: text(), path: text(), break: text() },
    ...{ bail: flag, mutants: flag, verbose: flag, long: flag },
  },
})
const [from, seeds] = (values.replay ? [values.replay, 1] : [values.from, values.seeds]).map(Number)
const jobs = Math.min(Number(values.jobs), seeds)
const isValid =
  [from, seeds, jobs].every(Number.isInteger) && jobs > 0 && ['twin', 'real', 'mixed'].includes(values.world)
if (!isValid || (values.break && !MUTANTS[values.break])) {
  console.error(`${USAGE}\nThe rules are:\n  ${Object.keys(MUTANTS).join('\n  ')}`)
  process.exit(2)
}
const storyArgs = ['--world', values.world, ...(values.long ? ['--long'] : [])]

/** A failure says something about a rule only if the unbroken build passes that seed. */
function runMutants() {
  const run = (first, count, ...args) => {
    const all = [RUNNER, ...storyArgs, '--from', first, '--seeds', count, ...args]
    return spawnSync(process.execPath, [...process.execArgv, ...all.map(String)], { encoding: 'utf8' })
  }
  const firstNotice = (rule, first) => {
    if (first === from + seeds) return {}
    const { stdout, stderr } = run(first, from + seeds - first, '--break', rule, '--bail')
    const [how, seed] = /seed (\d+): .*/.exec(stdout) ?? []
    return !how || run(seed, 1).status === 0 ? { how, stderr } : firstNotice(rule, Number(seed) + 1)
  }
  for (const rule of values.break ? [values.break] : Object.keys(MUTANTS)) {
    const { how, stderr = '' } = firstNotice(rule, from)
    console.log(how ? `noticed  ${rule}: ${how.slice(0, 90)}` : `SURVIVED ${rule} ${stderr}`)
    if (!how) process.exitCode = 1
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
  // Sync meets many expected errors, and their stacks are costly. A replay has them.
  if (!values.replay) Error.stackTraceLimit = 0
  return simulate
}

function add(totals, counts) {
  for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count
}

/** Gives the counts of what happened, and of each kind of failure. */
async function runSeeds() {
  const simulate = await loadOnTwins()
  const [counts, failures] = [{}, {}]
  let seed = from
  const fail = (error) => {
    const [line] = error.message.split('\n')
    console.log(`FAILED seed ${seed}: ${values.replay ? error.stack : line.slice(0, 300)}`)
    add(failures, { [line.split(':')[0]]: 1 })
    if (values.bail) process.exit(1)
  }
  process.on('unhandledRejection', fail)
  for (; seed < from + seeds; seed++) {
    const journal = new Journal({ isPrinted: !!values.replay, isVerbose: values.verbose, path: values.path })
    const isReal = values.world === 'mixed' ? seed % REAL_SHARE === 0 : values.world === 'real'
    await simulate(seed, journal, { isReal, isLong: values.long }).catch(fail)
    add(counts, journal.counts)
    // Unhandled rejections are reported only between turns of the event loop.
    await setImmediate()
  }
  return { counts, failures }
}

/** Each job is a process with its own range of the seeds. */
async function runJobs() {
  const totals = { counts: {}, failures: {} }
  const startOf = (job) => from + Math.floor((seeds * job) / jobs)
  const rest = [
    ...storyArgs,
    ...(values.bail ? ['--bail'] : []),
    ...(values.break ? ['--break', values.break] : []),
  ]
  const children = Array.from({ length: jobs }, (_, job) =>
    fork(RUNNER, ['--from', `${startOf(job)}`, '--seeds', `${startOf(job + 1) - startOf(job)}`, ...rest]),
  )
  const follow = async (child) => {
    child.on('message', (result) => {
      for (const key of Object.keys(totals)) add(totals[key], result[key])
    })
    const [code] = await once(child, 'close')
    if (code === 0) return
    for (const other of children) other.kill()
    process.exit(1)
  }
  await Promise.all(children.map(follow))
  return totals
}

function report({ counts, failures }) {
  const print = (totals, start) => {
    for (const [what, count] of Object.entries(totals).sort())
      console.log(`${String(count).padStart(10)}  ${start}${what}`)
  }
  if (!values.replay) print(counts, '')
  print(failures, 'FAILED: ')
  const failed = Object.values(failures).reduce((sum, count) => sum + count, 0)
  console.log(`seeds ${from} to ${from + seeds - 1}: ${failed} failures`)
  process.exitCode = failed > 0 ? 1 : 0
}

if (values.mutants) runMutants()
else if (jobs > 1) report(await runJobs())
else if (process.send) process.send(await runSeeds())
else report(await runSeeds())
