import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { DamagedError, OutcomeUnknownError, TooFewPeersError } from '../../protocol/errors.ts'
import { useScriptedNode } from '../daemon/support.ts'
import { expectFailure, rwmesh, useFolder } from './support.ts'

const { home, behind } = useScriptedNode()
const folder = useFolder()
const run = (...args: string[]) => rwmesh([...args, '--home', home.root], { cwd: folder })
const info = (name: string, unsettled = false) => ({ name, version: 1, size: 4, modified: '', unsettled })

function listing(...names: string[]) {
  return async function* () {
    yield* names.map((name) => info(name))
  }
}

function download(name: string, unsettled = false) {
  return {
    ...info(name, unsettled),
    damagedPeers: [],
    bytes() {
      return buffer(this)
    },
    async *[Symbol.asyncIterator]() {
      yield Buffer.from('text')
      if (name.endsWith('rotten')) throw new DamagedError('too many bad symbols')
    },
  }
}

test('an unsettled read succeeds with a warning, unless it is strict', async () => {
  behind.get = async (name, { strict }) => {
    if (strict) throw new TooFewPeersError('too few to settle', [])
    return download(name, true)
  }
  expect(await run('get', 'a')).toMatchObject({
    code: 0,
    stdout: 'text',
    stderr: expect.stringMatching(/^rwmesh: warning: unsettled/),
  })
  const { stdout, stderr } = await run('get', 'a', 'a', '--json')
  expect(JSON.parse(stdout).unsettled).toBe(true)
  expect(JSON.parse(stderr).warning).toMatch(/unsettled/)
  expectFailure(await run('get', 'a', '--strict'), 4, /settle/)
})

test('damage is exit 7, and -r still fetches the rest, inside its target', async () => {
  behind.list = listing('d/../escaped', 'd/rotten', 'd/sound')
  behind.get = async (name) => download(name)
  expectFailure(await run('get', 'rotten', 'rotten'), 7, /bad symbols/)
  const { code, stderr } = await run('get', '-r', 'd', 'out')
  expect(code).toBe(7)
  expect(stderr).toMatch(/fetched 1 file and skipped 2\n$/)
  expect(readdirSync(join(folder, 'out'))).toEqual(['sound'])
  expect(readdirSync(folder).filter((name) => name !== 'a')).toEqual(['out'])
})

test('-r does not say that nothing changed if one outcome is unknown', async () => {
  behind.list = listing('d/a', 'd/b', 'd/c')
  behind.remove = async (name) => {
    if (name === 'd/a') throw new TooFewPeersError('too few', [])
    if (name === 'd/b') throw new OutcomeUnknownError('unknown')
    return { name, version: 2 }
  }
  const { code, stdout } = await run('rm', '-r', 'd', '--json')
  expect(code).toBe(6)
  expect(JSON.parse(stdout)).toEqual([{ name: 'd/c', version: 2 }])
})
