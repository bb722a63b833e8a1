import fs from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { expectFailure, useMesh } from '../cli/support.ts'
import { eventually, treeOf } from './support.ts'

const { run, ask, mesh, home, path } = useMesh('1,1,2,2')

function folder(name, tree = {}) {
  fs.mkdirSync(path(name))
  for (const [file, text] of Object.entries(tree)) fs.writeFileSync(path(name, file), text)
  return path(name)
}

test('bad input is refused, and names its cause', async () => {
  folder('spare', { file: 'x' })
  const cases = [
    [['spare'], /--once.*sync add/],
    [['typo', '--once'], /does not exist/],
    [['spare/file', '--once'], /not a folder/],
    [['add', '.'], /holds its keys/],
    [['add', 'spare', '--prefix', '../up'], /could lead out/],
    [['remove', 'spare'], /is not synced/],
    [['pause', 'spare'], /is not synced/],
    [['resume', 'spare'], /--restore.*--delete/],
  ]
  await Promise.all(
    cases.map(async ([args, message]) => expectFailure(await run(['sync', ...args]), 2, message)),
  )
  expect(fs.readdirSync(path('spare'))).toEqual(['file'])
})

test('one pass and an added folder meet, through a kill, a shortage of peers and a pause', async () => {
  const [mine, theirs] = [folder('mine', { one: '1', two: '2' }), folder('theirs')]
  const other = ['--home', home('peer1')]
  const first = await ask(['sync', 'mine', '--prefix', 'team/', '--once'])
  expect(first).toMatchObject({ directory: mine, prefix: 'team', state: 'up to date', uploaded: 2 })
  await ask(['sync', 'add', 'theirs', '--prefix', 'team', ...other])
  await eventually(() => expect(treeOf(theirs)).toEqual({ one: '1', two: '2' }))
  expectFailure(await run(['sync', 'add', 'theirs', '--prefix', 'else', ...other]), 2, /already synced/)

  await mesh('kill', 'peer1')
  fs.rmSync(join(mine, 'two'))
  fs.writeFileSync(join(mine, 'three'), '3')
  expectFailure(await run(['sync', 'mine', '--once']), 4, /1 of 2 peers reachable/)
  await mesh('start', 'peer1')
  expect((await run(['sync', 'mine', '--once'])).stdout).toMatch(
    /up to date\n {2}1 uploaded, 1 deleted in the store/,
  )
  await eventually(() => expect(treeOf(theirs)).toEqual({ one: '1', three: '3' }))

  for (const file of ['one', 'three']) fs.rmSync(join(mine, file))
  expectFailure(await run(['sync', 'mine', '--once']), 1, /emptied.*rwmesh sync resume/)
  expect((await run(['sync', 'mine', '--once'])).stdout).toMatch(/send +the deletion of one/)
  expectFailure(await run(['sync', 'resume', 'mine']), 2, /--restore.*--delete/)
  expect(await ask(['sync', 'resume', 'mine', '--restore'])).toMatchObject({ downloaded: 2 })

  await ask(['sync', 'pause', 'theirs', ...other])
  fs.writeFileSync(join(theirs, 'three'), 'drei')
  await mesh('kill', 'peer1')
  await mesh('start', 'peer1')
  const { code, stdout } = await run(['sync', 'theirs', '--once', ...other])
  expect([code, stdout]).toEqual([
    1,
    expect.stringMatching(/: paused\n {2}sent 0 B of 4 B\n.*\n +send +three/),
  ])
  expect((await run(['sync', 'resume', 'theirs', ...other])).stdout).toMatch(/^syncing /)
  await eventually(async () => expect((await run(['get', 'team/three'])).stdout).toBe('drei'))

  expect(await ask(['sync', 'status', ...other])).toMatchObject([{ directory: theirs, prefix: 'team' }])
  await ask(['sync', 'remove', 'theirs', ...other])
  expect(await ask(['sync', 'status', ...other])).toEqual([])
  expect(treeOf(theirs)).toEqual({ one: '1', three: 'drei' })
})
