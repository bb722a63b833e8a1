import { execFile } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { describe, expect, test } from 'vitest'
import { MUTANTS } from './simulator/mutants.js'

const RUNNER = fileURLToPath(new URL('simulator/run.js', import.meta.url))

async function simulate(...args) {
  const running = promisify(execFile)(process.execPath, [RUNNER, ...args], { maxBuffer: 2 ** 26 })
  const { stdout, stderr } = await running.catch((error) => error)
  return stdout + stderr
}

describe.concurrent('the whole engine, in virtual time', () => {
  test('converges and loses nothing, through edits that cross and every kind of fault', async () => {
    const output = await simulate('--long', '--seeds', '80')
    expect(output).toContain('seeds 1 to 80: 0 failures')
    const faults = ['kill', 'kill between', 'restart', 'outage', 'pause', 'pass', 'save at the last instant']
    const events = [
      ...faults.map((fault) => `fault: ${fault}`),
      "user's rename",
      'conflict copy',
      'removeLocal',
      'meeting with no quorum',
      'meeting with read quorum',
      'closed lid',
      'leaves for good',
      'plain put',
      'unknown outcome',
    ]
    expect(events.filter((what) => !output.includes(what))).toEqual([])
  })

  test('does so on production members too, in two jobs', async () => {
    const output = await simulate('--world', 'real', '--seeds', '4', '--jobs', '2')
    expect(output).toMatch(/ 4 {2}real world.*seeds 1 to 4: 0 failures/s)
  })

  test('replays a seed exactly', async () => {
    const [first, again, other] = await Promise.all(['1', '1', '2'].map((seed) => simulate('--replay', seed)))
    expect(first).toMatch(/user's new file.*commit by put.*0 failures/s)
    expect(again === first, 'the same seed gave two traces').toBe(true)
    expect(other.split('\n').slice(1, -2)).not.toEqual(first.split('\n').slice(1, -2))
  })

  test('notices a broken rule', async () => {
    const output = await simulate('--break', 'the loser of a conflict is kept', '--bail', '--seeds', '100')
    expect(output).toMatch(/FAILED seed \d+: content was lost/)
  })
})

test.each(Object.entries(MUTANTS))('the mutant of "%s" applies to the build', (_, [file, text]) => {
  const built = readFileSync(new URL(`../../dist/node/sync/${file}`, import.meta.url), 'utf8')
  expect(built.split(text)).toHaveLength(2)
})

describe('time and chance', () => {
  const AMBIENT =
    /Date\.now|Date\(\)|performance\.|hrtime|\bset(Timeout|Interval|Immediate)\b|node:timers|AbortSignal\.timeout|Math\.random|\bsystem(Clock|Random)\b|\bcrypto\.|random\w*[^'\n]*'node:crypto/gi
  const ambientIn = (text) => [...new Set(text.match(AMBIENT))]

  test('come to sync only through its runtime', () => {
    const root = new URL('../../node/sync/', import.meta.url)
    const found = readdirSync(root, { recursive: true })
      .map((name) => name.replaceAll('\\', '/'))
      .filter((name) => name.endsWith('.ts') && name !== 'runtime.ts')
      .flatMap((name) => ambientIn(readFileSync(new URL(name, root), 'utf8')).map((use) => `${name}: ${use}`))
    // The system's watcher counts the events of one turn of the real event loop. A simulation replaces it as a whole.
    expect(found).toEqual(['local/watcher.ts: setImmediate'])
  })

  test.each([
    'Date.now()',
    'new Date()',
    'performance.now()',
    'setTimeout(wake, 1)',
    'Math.random()',
    "import { hash, randomBytes } from 'node:crypto'",
    "import { systemClock } from '../os/system.ts'",
  ])('the check sees %s', (line) => expect(ambientIn(line)).toHaveLength(1))
})
