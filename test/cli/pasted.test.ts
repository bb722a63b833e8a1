import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { BIN, eventually, expectFailure, useMesh } from './support.ts'

const { run, ask, put, path } = useMesh('1,1,1,1')
const LISTEN = ['--listen', '127.0.0.1:0']

describe('the printed join command', () => {
  const printed = async () =>
    /^rwmesh (join .*)$/m.exec((await run(['invite', '--role', 'client'])).stdout)[1]

  test('does not join as NAME, and joins once it has a name, however mail has wrapped it', async () => {
    const [, invite, ...rest] = (await printed()).split(' ')
    const join = (...words) => ['join', ...words, ...LISTEN, '--home', 'ann']
    expectFailure(await run(join(invite, ...rest)), 2, /NAME is a placeholder/)
    expectFailure(await run(join(invite, '--nmae', 'ann')), 2, /"--nmae" is neither an option/)
    expect(existsSync(path('ann'))).toBe(false)
    const pieces = [invite.slice(0, 7), ...invite.slice(7).match(/.{1,40}/g)]
    expect(await ask(join(...pieces, '—name', '“ann”'))).toMatchObject({ name: 'ann' })
  })

  test('is read from standard input', async () => {
    const input = Buffer.from(`\ufeffrwmesh ${await printed()}\r\n`, 'utf16le')
    expect(await ask(['join', '-', '--name', 'cy', ...LISTEN, '--home', 'cy'], { input })).toMatchObject({
      name: 'cy',
    })
  })

  test.runIf(spawnSync('script', ['--version']).status === 0)('asks for a name on a terminal', async () => {
    const line = `"$NODE" "$BIN" ${await printed()} ${LISTEN.join(' ')} --home bob`
    const env = { ...process.env, SHELL: '/bin/sh', NODE: process.execPath, BIN }
    const child = spawn('script', ['--quiet', '--return', '--command', line, '/dev/null'], {
      env,
      cwd: path(),
    })
    onTestFinished(() => void child.kill())
    const closed = once(child, 'close')
    let screen = ''
    child.stdout.on('data', (chunk) => {
      screen += chunk
    })
    for (const [prompt, keys] of [
      ['A name for this laptop', "Bob's laptop\r"],
      ['Use only letters', 'bob\r'],
    ]) {
      await eventually(() => expect(screen).toContain(prompt))
      child.stdin.write(keys)
    }
    expect([(await closed)[0], screen]).toEqual([0, expect.stringContaining('bob has joined')])
  })
})

test('a placeholder for a member is refused, and one for an object is a name', async () => {
  expectFailure(await run(['replace', 'peer1', 'SPARE']), 2, /SPARE is a placeholder/)
  // An object may well be called so, and scripts may store one.
  expect((await run(['put', '-', 'NAME'])).code).toBe(0)
})

test("a path in a synced folder names that file's object, unless the store has an object of that name", async () => {
  const [inTeam, plan] = [{ cwd: path('Team') }, path('Team', 'plan.txt')]
  mkdirSync(path('Team', 'HR'), { recursive: true })
  symlinkSync(path('Team'), path('link'), 'junction')
  writeFileSync(plan, 'first')
  const env = { HOME: path(), USERPROFILE: path() }
  const pass = await run(['sync', 'Team', '--once', '--prefix', 'team', '--exclude=~/Team/HR'], { env })
  expect(pass.stdout).toMatch(/up to date\n {2}leaves out HR\n/)
  expect(await ask(['sync', 'status', 'HR/pay'], inTeam)).toMatchObject({
    state: 'left out',
    name: 'team/HR/pay',
  })

  await put('team/plan.txt', 'second')
  expect(await ask(['history', '~/Team/plan.txt'], { env })).toHaveLength(2)
  expect(await ask(['restore', 'link/plan.txt', '--version', 'v1'])).toMatchObject({ name: 'team/plan.txt' })
  expect((await run(['get', 'plan.txt'], inTeam)).stdout).toBe('first')
  expectFailure(await run(['rm', 'plan.txt'], inTeam), 3, /"plan.txt"/)
  expectFailure(await run(['mv', plan, path('out.txt')]), 2, /in no synced folder/)
  expect(await ask(['mv', plan, 'bare.txt'], inTeam)).toMatchObject({ name: 'team/bare.txt' })
  expect(await ask(['mv', './bare.txt', 'team/full.txt'], inTeam)).toMatchObject({ name: 'team/full.txt' })
  expect(await ask(['mv', './full.txt', './moved.txt'], inTeam)).toMatchObject({ name: 'team/moved.txt' })
  expect(await ask(['ls', path('Team')])).toMatchObject([{ name: 'team/moved.txt' }])

  expectFailure(await run(['rm', '-r', path('Team')]), 3, /its name in the store, "team"/)

  const literal = path('Team', 'moved.txt')
  expect((await run(['put', plan, literal])).stderr).toMatch(/synced file at that path is "team\/moved.txt"/)
  for (const code of [0, 3]) expect((await run(['rm', literal])).code).toBe(code)
  expect(await ask(['rm', '../Team/moved.txt'], inTeam)).toMatchObject({ name: 'team/moved.txt' })
})
