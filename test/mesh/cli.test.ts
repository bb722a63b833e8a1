import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { openSession } from '../../dist/node/control/session.js'
import { homeAt } from '../../dist/node/home/layout.js'
import { editJson, expectFailure, json, rwmesh, useFolder } from '../cli/support.ts'

const folder = useFolder()
const dir = join(folder, 'mesh')
const meshArgs = (verb: string, ...args: string[]) => ['mesh', verb, '--dir', dir, ...args]
const mesh = (verb: string, ...args: string[]) => json(meshArgs(verb, ...args))
const as = (name: string, args: string[], input?: string) =>
  rwmesh([...args, '--home', join(dir, name)], { input })

beforeAll(() => mesh('up', '--code', '1,2,2,3', '--clients', '2'))
afterAll(() => mesh('down'))

/** How long the member takes to ping the others, without the start of a command. */
async function rollCallMs(name: string) {
  const session = await openSession(homeAt(join(dir, name)))
  const startMs = performance.now()
  await session.store.status().finally(session.close)
  return performance.now() - startMs
}

test('a mesh keeps the clients that it was made with', async () => {
  const { peers, links, partition } = await mesh('up')
  expect(peers.map(({ name }) => name)).toEqual(['peer1', 'peer2', 'peer3', 'client', 'client2'])
  expect({ links, partition }).toEqual({ links: {}, partition: [] })
  expectFailure(await rwmesh(meshArgs('up', '--clients', '3')), 2, /made with --clients 2/)
})

test('a mesh of a release that knew only one client has one', async () => {
  const manifest = join(dir, 'mesh.json')
  const saved = readFileSync(manifest)
  onTestFinished(() => writeFileSync(manifest, saved))
  editJson(manifest, { clients: undefined })
  expect((await mesh('status')).peers.at(-1).name).toBe('client')
})

test('conditions hold at once, outlast a restart, show in the status, and end with heal', async () => {
  await mesh('link', 'client', '--up', '5mbit', '--down', '1 MB', '--delay', '150')
  const { links } = await mesh('link', 'client', '--down', 'none')
  expect(links).toEqual({ client: { up: 625_000, delay: 150 } })
  expect(await rollCallMs('client')).toBeGreaterThanOrEqual(300)

  await mesh('stop', 'client')
  const { partition } = await mesh('partition', 'peer1,', 'client', 'peer2,peer3')
  expect(partition).toEqual([
    ['peer1', 'client'],
    ['peer2', 'peer3'],
  ])
  const { stdout } = await rwmesh(meshArgs('start', 'client'))
  expect(stdout).toMatch(/link +client: up 610.4 KiB\/s \(5 Mbit\/s\), delay 150 ms\n/)
  expect(stdout).toMatch(/partition +peer1,client \| peer2,peer3\nreach all +client2\n/)
  expect(await rollCallMs('client')).toBeGreaterThanOrEqual(300)
  expectFailure(await as('client', ['put', '-', 'note'], 'lost'), 4, /away: peer2, peer3/)
  expectFailure(await as('peer1', ['put', '-', 'note'], 'lost'), 4, /away: peer2, peer3/)
  expect(await as('client2', ['put', '-', 'note'], 'kept')).toMatchObject({ code: 0 })
  expect((await as('peer1', ['doctor'])).stdout).toMatch(
    /cuts this node off from peer2, peer3, and slows the line of client\n.*mesh heal/,
  )

  expect(await mesh('heal')).toEqual(expect.objectContaining({ links: {}, partition: [] }))
  expect((await as('client', ['get', 'note'])).stdout).toBe('kept')
})

test('damage is found by scrub, and a read goes round it', async () => {
  await as('peer2', ['put', '-', 'report'], 'sound')
  expect((await rwmesh(meshArgs('damage', 'peer2', 'report'))).stdout).toMatch(
    /^damaged .*"report" on peer2\n/,
  )
  expectFailure(await as('client', ['scrub']), 7, /damage is left on peer2/)
  expect(await as('peer2', ['get', 'report'])).toMatchObject({
    stdout: 'sound',
    stderr: expect.stringContaining('bad symbol on peer2'),
  })
})

test('mistakes are refused with their cause, and change nothing', async () => {
  await mesh('stop', 'peer3')
  const mistakes: [string[], number, RegExp][] = [
    [['link', 'peer1'], 2, /give --up, --down or --delay/],
    [['link', 'peer1', '--up', '5'], 2, /5 bytes a second; give at least 8000/],
    [['link', 'peer1', '--delay', '100s'], 2, /from 0 to 60000/],
    [['partition', 'peer1', 'peer9'], 2, /no member "peer9"/],
    [['damage', 'peer1', 'absent'], 3, /no object is called "absent"/],
    [['damage', 'peer3', 'report'], 2, /peer3 is stopped/],
  ]
  for (const [args, code, cause] of mistakes) expectFailure(await rwmesh(meshArgs(...args)), code, cause)
  expect(await mesh('status')).toEqual(expect.objectContaining({ links: {}, partition: [] }))
})

test('a damaged file of conditions is named, and heal replaces it', async () => {
  editJson(join(dir, 'conditions.json'), { links: { peer1: { up: 0 } } })
  expectFailure(await rwmesh(meshArgs('status')), 1, /conditions\.json is damaged/)
  expect((await mesh('heal')).links).toEqual({})
})

test('a home that is not part of the mesh refuses its hooks, though it lies in the same folder', async () => {
  const home = join(dir, 'outsider')
  await json([
    'init',
    '--home',
    home,
    '--name',
    'peer1',
    '--code',
    '1,1,1,1',
    '--listen',
    '/ip4/127.0.0.1/tcp/0',
  ])
  const session = await openSession(homeAt(home))
  onTestFinished(session.close)
  await expect(session.parts.mesh.reloadConditions({})).rejects.toThrow(/not part of a local mesh/)
  await expect(session.parts.mesh.damage('report', {})).rejects.toThrow(/not part of a local mesh/)
})
