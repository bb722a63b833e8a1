import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { fingerprint, flipBit } from '../store/support.ts'
import { expectFailure, filesUnder, useMesh } from './support.ts'

const { run, ask, put, mesh, home, path } = useMesh()
const content = randomBytes(300_000)
const symbolFile = (peer) => filesUnder(join(home(peer), 'store', 'files'))[0]

test('mv, history and restore', async () => {
  await put('note', 'first')
  await put('note', 'second')
  await put('taken', 'x')
  expectFailure(await run(['mv', 'note', 'taken']), 5, /already exists/)
  expect(await ask(['mv', 'note', 'moved'])).toEqual({ from: 'note', name: 'moved', version: 1, size: 6 })
  expect((await ask(['history', 'note'])).map(({ kind }) => kind)).toEqual(['moved', 'content', 'content'])
  expect((await run(['get', 'note', '--version', '1'])).stdout).toBe('first')
  await ask(['rm', 'moved'])
  expect(await ask(['restore', 'moved'])).toMatchObject({ version: 3, restoredVersion: 1 })
  expect((await run(['get', 'moved'])).stdout).toBe('second')
  expectFailure(await run(['restore', 'taken']), 3, /no earlier version/)
})

test('get names a peer with a bad symbol; scrub exits 7 until it is repaired', async () => {
  await put('large', content)
  await ask(['scrub'])
  await flipBit(symbolFile('peer2'), 9)
  const { bytes, stderr } = await run(['get', 'large', '--home', home('peer2')])
  expect([bytes.equals(content), stderr]).toEqual([true, expect.stringMatching(/bad symbol on peer2\n$/)])

  await flipBit(symbolFile('peer3'), 9)
  await mesh('stop', 'peer4')
  rmSync(join(home('peer4'), 'store'), { recursive: true })
  await mesh('start', 'peer4')
  const found = await run(['scrub'])
  expectFailure(found, 7, /damage is left on peer3, peer4; run "rwmesh scrub --repair"/)
  expect(found.stdout).toMatch(/peer2 +healthy.*\npeer3 +damaged +1 corrupt symbol\npeer4 +damaged +emptied/)
  expect(await ask(['scrub', '--repair'])).toMatchObject({ healthy: true })
  expect((await run(['scrub'])).stdout.match(/healthy/g)).toHaveLength(5)
  expect(await ask(['refresh', '--all'])).toMatchObject({ objects: 3, refreshed: 3 })
})

test('config changes the settings of a stopped node', async () => {
  const config = (...args) => ['config', '--home', home('peer1'), ...args]
  expect(await ask(config())).toMatchObject({ historyDays: 30, scrubDays: 7 })
  expectFailure(await run(config('--history-days', '0')), 1, /rwmesh stop/)
  await put('brief', 'one')
  await mesh('stop', 'peer1', 'peer4', 'peer5')
  await ask(config('--history-days', '0'))
  await mesh('start', 'peer1', 'peer4')
  await put('brief', 'two')
  await mesh('stop', 'peer4')
  expect((await ask(['history', 'brief'])).map(({ version }) => version)).toEqual([2])
  await mesh('start', 'peer4', 'peer5')
})

test('recover gets every object out of three homes, and changes none', async () => {
  await put('taken/below', 'below')
  const homes = ['peer2', 'peer4', 'peer5'].map(home)
  expectFailure(await run(['recover', 'out', ...homes]), 1, /in use by a running node/)
  await mesh('down')
  const before = await Promise.all(homes.map(fingerprint))
  expectFailure(await run(['recover', 'out', ...homes.slice(1)]), 4, /3 needed.*name more/)
  expectFailure(await run(['recover', join(homes[0], 'out'), ...homes]), 2, /inside the home/)
  expectFailure(await run(['recover', home('peer1'), ...homes]), 2, /is a member's home/)

  const { code, stderr } = await run(['recover', 'out', ...homes])
  expect([code, stderr]).toEqual([0, expect.stringMatching(/"taken\/below" goes to rwmesh-recovered-1/)])
  expect(readdirSync(path('out')).sort()).toEqual(['brief', 'large', 'moved', 'rwmesh-recovered-1', 'taken'])
  expect(readFileSync(path('out', 'large')).equals(content)).toBe(true)
  expect(readFileSync(path('out', 'rwmesh-recovered-1'), 'utf8')).toBe('below')
  expect(await Promise.all(homes.map(fingerprint))).toEqual(before)
})
