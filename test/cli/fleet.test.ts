import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { expectFailure, json, readJson, rwmesh, useFolder } from './support.ts'

const LISTEN = ['--listen', '/ip4/127.0.0.1/tcp/0']
const NAMES = ['ann', 'bob', 'cem', 'dora']
const folder = useFolder()
const at = (name, args) => [...args, '--home', join(folder, name)]
const ask = (name, ...args) => json(at(name, args))
const run = (name, ...args) => rwmesh(at(name, args))
afterAll(() => Promise.all(NAMES.map((name) => run(name, 'stop'))))

async function enter(name) {
  const { invite } = await ask('ann', 'invite')
  const joined = await ask(name, 'join', invite, '--name', name, ...LISTEN)
  await ask(name, 'run', '--detach')
  return { ...joined, invite }
}

test('a team sets up, loses a laptop, and changes its code', async () => {
  expectFailure(await run('ann', 'init', '--name', 'ann', ...LISTEN), 2, /--peers N or --code/)
  expectFailure(await run('ann', 'init', '--name', 'a b', '--peers', '3', ...LISTEN), 2, /needs a name/)
  const founded = await ask('ann', 'init', '--name', 'ann', '--peers', '3', ...LISTEN)
  expect(founded).toMatchObject({ code: { k: 1, r: 2, w: 2, n: 3 }, missing: 2, why: expect.any(String) })
  expectFailure(
    await run('ann', 'init', '--name', 'ann', '--peers', '3', ...LISTEN),
    2,
    /belongs to a store already/,
  )
  expect(await ask('ann', 'run', '--detach')).toMatchObject({ listen: founded.listen })
  expectFailure(await run('ann', 'ls'), 4, /1 of 3 peers have joined/)

  const { invite, ...bob } = await enter('bob')
  expect(bob).toMatchObject({ slot: 1, missing: 1 })
  expectFailure(await run('cem', 'join', invite.slice(0, -4), '--name', 'cem', ...LISTEN), 2, /cut short/)
  expect(existsSync(join(folder, 'cem'))).toBe(false)
  expectFailure(await run('cem', 'join', invite, '--name', 'cem', ...LISTEN), 1, /has been used/)
  await enter('cem')
  await json(at('cem', ['put', '-', 'notes']), { input: 'hello' })
  expect(await enter('dora')).not.toHaveProperty('slot')

  await ask('bob', 'stop')
  const { stdout } = await run('ann', 'revoke', 'bob')
  expect(stdout).toMatch(/may still know[\s\S]+rwmesh replace bob SPARE/)
  expect((await ask('cem', 'members')).map(({ name }) => name)).toEqual(['ann', 'cem', 'dora'])
  expectFailure(await run('bob', 'get', 'notes'), 1, /was revoked/)
  expect(await ask('cem', 'replace', 'bob', 'dora')).toMatchObject({ objects: 1 })

  const reshaped = await ask('dora', 'reshape', '--code', '2,2,2,2', '--remove', 'ann')
  expect(reshaped).toMatchObject({ peers: ['cem', 'dora'], objects: 1 })
  expect((await run('cem', 'get', 'notes')).stdout).toBe('hello')
  expect(readJson(join(folder, 'cem', 'configuration.json')).configuration.epoch).toBe(reshaped.epoch)
})
