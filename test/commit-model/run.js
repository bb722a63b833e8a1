// Checks the model exhaustively with Spin, and then that Spin catches each broken rule.
import { execFileSync } from 'node:child_process'
import { copyFileSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const CODES = [
  { k: 1, r: 1, w: 2, n: 2, ballots: 3 },
  { k: 1, r: 2, w: 1, n: 2, ballots: 3 },
  { k: 1, r: 2, w: 2, n: 3, ballots: 2 },
  { k: 2, r: 2, w: 3, n: 3, ballots: 2 },
  { k: 2, r: 3, w: 2, n: 3, ballots: 2 },
]
const BROKEN_RULES = [
  'IGNORE_ACCEPTED',
  'SOME_ACKNOWLEDGE',
  'ONE_DELTA_PER_OBJECT',
  'STAGE_WITHOUT_BASE',
  'DROP_BY_TIMER',
  'APPLY_AGAIN',
  'GIVE_UP_AFTER_ACCEPT',
  'ACKNOWLEDGE_EARLY',
]

const folder = mkdtempSync(join(tmpdir(), 'rwmesh-model-'))

function run(program, ...args) {
  try {
    return execFileSync(program, args, { cwd: folder, encoding: 'utf8' })
  } catch (error) {
    throw new Error(
      error.code === 'ENOENT'
        ? `${program} is not installed; the check needs spin and cc`
        : error.stdout || error.message,
    )
  }
}

function check({ r, w, n, ballots }, ...flags) {
  const settings = [`N=${n}`, `R=${r}`, `W=${w}`, `BALLOTS=${ballots}`, ...flags]
  run('spin', ...settings.map((setting) => `-D${setting}`), '-a', 'commit.pml')
  run('cc', '-O1', '-w', '-DSAFETY', '-DMEMLIM=8000', '-o', 'pan', 'pan.c')
  // -E, because a coordinator that stops for good has died, which is no error.
  const report = run(join(folder, 'pan'), '-E', '-n', '-w26')
  const isViolated = report.includes('assertion violated')
  if (!isViolated && (!report.includes('errors: 0') || /too small|not completed/.test(report)))
    throw new Error(report)
  return { isViolated, states: Number(/(\S+) states, stored/.exec(report)[1]) }
}

try {
  copyFileSync(new URL('commit.pml', import.meta.url), join(folder, 'commit.pml'))
  for (const code of CODES) {
    const { isViolated, states } = check(code)
    const { k, r, w, n, ballots } = code
    console.log(
      `(${k}, ${r}, ${w}, ${n}), ${ballots} ballots each: ${isViolated ? 'VIOLATED' : `holds in all ${states} states`}`,
    )
    if (isViolated) process.exitCode = 1
  }
  for (const flag of BROKEN_RULES) {
    const { isViolated } = check(CODES[2], flag)
    console.log(`${flag}: ${isViolated ? 'caught' : 'NOT CAUGHT'}`)
    if (!isViolated) process.exitCode = 1
  }
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
} finally {
  rmSync(folder, { recursive: true })
}
