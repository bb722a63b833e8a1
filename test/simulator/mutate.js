// Breaks each rule in a copy of the build, and fails unless the simulator notices.
import { spawnSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { MUTANTS } from './mutants.js'
import { mutatedFiles } from './mutation.js'

const { values } = parseArgs({
  options: {
    seeds: { type: 'string', default: '20000' },
    rule: { type: 'string', default: '' },
    record: { type: 'boolean' },
  },
})
const project = fileURLToPath(new URL('../..', import.meta.url))
const copy = mkdtempSync(join(tmpdir(), 'rwmesh-mutant-'))
const built = join(copy, 'dist', 'protocol')
/** By rule: the seed or story that last noticed it. It is tried first, which spares the search. `--record` updates it. */
const hintsFile = new URL('noticed-by.json', import.meta.url)
const hints = JSON.parse(readFileSync(hintsFile, 'utf8'))

const only = (check) =>
  typeof check === 'number'
    ? ['--stories', 'none', '--from', String(check), '--seeds', '1']
    : ['--stories', check, '--seeds', '0']

/** Gives the first seed or story that fails, and how. */
function findFailure(args) {
  const command = ['--max-semi-space-size=64', 'test/simulator/run.js', '--bail', ...args]
  const { stdout, stderr, status } = spawnSync(process.execPath, command, { cwd: copy, encoding: 'utf8' })
  const [how, seed, story] = /(?<=^FAILED )(?:seed (\d+)|"(.*?)"[:,]).*/m.exec(stdout) ?? []
  if (!how && status !== 0) throw new Error(`the simulator did not run: ${stdout}${stderr}`)
  return how && { check: story ?? Number(seed), how }
}

function runBroken(rule, patches) {
  const files = mutatedFiles(built, patches)
  for (const [path, { mutated }] of files) writeFileSync(path, mutated)
  const failure =
    (hints[rule] && findFailure(only(hints[rule]))) ||
    findFailure(['--stories', 'none', '--seeds', '20']) ||
    findFailure(['--seeds', values.seeds])
  for (const [path, { original }] of files) writeFileSync(path, original)
  return failure
}

try {
  for (const path of ['dist', 'test/simulator', 'package.json'])
    cpSync(join(project, path), join(copy, path), { recursive: true })
  symlinkSync(join(project, 'node_modules'), join(copy, 'node_modules'), 'junction')
  const checks = new Set()
  for (const [rule, ...patches] of MUTANTS.filter(([rule]) => new RegExp(values.rule).test(rule))) {
    const failure = runBroken(rule, patches)
    console.log(failure ? `noticed  ${rule}: ${failure.how.slice(0, 160)}` : `SURVIVED ${rule}`)
    if (failure) checks.add(failure.check)
    else process.exitCode = 1
    hints[rule] = failure?.check
    const current = Object.fromEntries(MUTANTS.map(([each]) => [each, hints[each]]))
    if (values.record) writeFileSync(hintsFile, `${JSON.stringify(current, undefined, 2)}\n`)
  }
  // A failure says something about a rule only if the unbroken build passes there.
  for (const check of checks) {
    const failure = findFailure(only(check))
    if (failure) throw new Error(`the unbroken build fails too: ${failure.how}`)
  }
} finally {
  rmSync(copy, { recursive: true })
}
