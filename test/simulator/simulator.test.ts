import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { isLinearizable } from './linearizability.js'
import { simulate } from './simulate.js'

const runScript = (name, ...args) =>
  promisify(execFile)(process.execPath, [fileURLToPath(new URL(name, import.meta.url)), ...args]).catch(
    (error) => error,
  )

test('a fixed set of seeds passes, and meets every kind of fault', async () => {
  const { stdout } = await runScript('run.js', '--seeds', '300')
  expect(stdout).toContain('seeds 1 to 300: 0 failures')
  const faults = [
    'crash',
    'partition',
    'sleep',
    'full disk',
    'clock jump',
    'wipe',
    'restored backup',
    'moved home',
    'lost block write',
  ]
  const others = [
    'bit in a file',
    'bit in a row',
    'lost message',
    'duplicated',
    'OutcomeUnknown',
    'move done',
    'reshape done',
    'revoke done',
    'replace done',
    'forced replace',
    'is freed',
    'bundle',
    'resume',
    'finished on slow lines',
  ]
  expect([...faults, ...others].filter((what) => !stdout.includes(what))).toEqual([])
})

test('seeds pass in which writes have attributes, and deletions follow deletions', async () => {
  const { stdout } = await runScript('run.js', '--stories', 'none', '--from', '10000000', '--seeds', '60')
  expect(stdout).toMatch(/remove done.*seeds 10000000 to 10000059: 0 failures/s)
})

test('the rare seeds in which an identity runs twice pass', async () => {
  const { stdout } = await runScript(
    'run.js',
    '--stories',
    'none',
    '--seeds',
    '4000',
    '--with',
    'duplicated home',
  )
  expect(stdout).toMatch(/\d+ {2}duplicated home.*seeds 1 to 4000: 0 failures/s)
})

test('the simulator notices broken rules', async () => {
  const { stdout } = await runScript(
    'mutate.js',
    '--rule',
    'respect the lease|symbol request|outcome is unknown',
  )
  expect(stdout.match(/^\w+/gm)).toEqual(['noticed', 'noticed', 'noticed'])
})

test('a seed replays exactly', async () => {
  const traceOf = async (seed) => {
    const lines = []
    await simulate(seed, (line) => lines.push(line))
    return lines.join('\n')
  }
  for (const seed of [1, 2, 3]) expect(await traceOf(seed)).toBe(await traceOf(seed))
  expect(await traceOf(1)).not.toBe(await traceOf(2))
})

const put = (content, version, start, end) => ({ kind: 'put', name: 'a', content, version, start, end })
const read = (content, version, start, name = 'a') => ({
  kind: 'read',
  name,
  content,
  version,
  start,
  end: start + 1,
})
const first = put('x', 1, 0, 1)
const unknown = put('y', undefined, 2, Infinity)
const move = { kind: 'move', name: 'a', to: 'b', version: 1, start: 2, end: 9 }

test.each([
  ['an unknown write that happens late', true, [first, unknown, read('x', 1, 4), read('y', 2, 6)]],
  ['an unknown write that never happens', true, [first, unknown, put('z', 2, 4, 5)]],
  ['a rename', true, [first, move, read('x', 1, 3), read('x', 1, 5, 'b'), read(undefined, 0, 7)]],
  [
    'a patch past the end',
    true,
    [first, { ...put('y', 2, 2, 3), kind: 'patch', offset: 2 }, read('x\0y', 2, 4)],
  ],
  ['a write that is seen and then unseen', false, [first, unknown, read('y', 2, 4), read('x', 1, 6)]],
  ['a lost write', false, [first, put('y', 2, 2, 3), read('x', 1, 4)]],
  ['wrong bytes', false, [first, read('y', 1, 2)]],
  ['a swap on the wrong version', false, [first, { ...put('y', 2, 2, 3), ifVersion: 0 }]],
  ['an object under both names', false, [first, move, read('x', 1, 3, 'b'), read('x', 1, 5)]],
  ['an object under neither', false, [first, move, read(undefined, 0, 3), read(undefined, 0, 5, 'b')]],
])('the checker judges %s', (_, verdict, events) => {
  expect(isLinearizable(events)).toBe(verdict)
})
