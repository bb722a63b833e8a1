// Breaks each rule in a copy of the build, and fails unless the simulator notices.
import { spawnSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { MUTANTS } from './mutants.js'

const { values } = parseArgs({
  options: { seeds: { type: 'string', default: '20000' }, rule: { type: 'string', default: '' } },
})
const project = fileURLToPath(new URL('../..', import.meta.url))
const copy = mkdtempSync(join(tmpdir(), 'rwmesh-mutant-'))

function simulate(...args) {
  const command = ['--max-semi-space-size=64', 'test/simulator/run.js', '--bail', ...args]
  return spawnSync(process.execPath, command, { cwd: copy, encoding: 'utf8' })
}

function runBroken([file, text, replacement, ...more]) {
  if (!file) return simulate('--seeds', values.seeds)
  const path = join(copy, 'dist', 'protocol', file)
  const original = readFileSync(path, 'utf8')
  if (original.split(text).length !== 2)
    return { stdout: '', stderr: `${file} does not have exactly one ${JSON.stringify(text)}` }
  writeFileSync(
    path,
    original.replace(text, () => replacement),
  )
  const result = runBroken(more)
  writeFileSync(path, original)
  return result
}

try {
  for (const path of ['dist', 'test/simulator', 'package.json'])
    cpSync(join(project, path), join(copy, path), { recursive: true })
  symlinkSync(join(project, 'node_modules'), join(copy, 'node_modules'), 'junction')
  const failingSeeds = new Set()
  for (const [rule, ...patches] of MUTANTS.filter(([rule]) => new RegExp(values.rule).test(rule))) {
    const { stdout, stderr } = runBroken(patches)
    const [, how] = /^FAILED (.*)/m.exec(stdout) ?? []
    const [, seed] = /^seed (\d+)/.exec(how) ?? []
    if (seed) failingSeeds.add(seed)
    console.log(how ? `noticed  ${rule}: ${how.slice(0, 110)}` : `SURVIVED ${rule} ${stderr}`)
    if (!how) process.exitCode = 1
  }
  // A failure says something about a rule only if the unbroken build passes there.
  for (const seed of failingSeeds.size > 0 ? failingSeeds : ['1']) {
    const { status, stdout } = simulate('--from', seed, '--seeds', '1')
    if (status !== 0) throw new Error(`the unbroken build fails too: ${stdout}`)
  }
} finally {
  rmSync(copy, { recursive: true })
}
