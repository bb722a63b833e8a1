import { readFileSync, renameSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, beforeAll, expect, onTestFinished, test } from 'vitest'
import { expectFailure, isPosix, occupy, readJson, useMesh } from './support.ts'

const { dir, home, mesh, statusOf, run, ask, put } = useMesh()
const PEERS = ['peer1', 'peer2', 'peer3', 'peer4', 'peer5']
const listenOf = (name: string) => readJson(join(home(name), 'settings.json')).listen
const read = async (...args: string[]) => (await run(['get', 'kept', ...args])).stdout

beforeAll(() => put('kept', 'safe and sound'))
afterEach(() => mesh('up'))

test('every member is a process of its own, on loopback', async () => {
  const { peers } = await mesh('status')
  expect(peers).toEqual(
    [...PEERS, 'client'].map((name) => ({ name, home: home(name), pid: expect.any(Number), up: true })),
  )
  expect(new Set(peers.map(({ pid }) => pid)).size).toBe(6)
  for (const { name } of peers) expect(listenOf(name)).toMatch(/^\/ip4\/127\.0\.0\.1\/tcp\/\d+$/)
  expect(await ask(['status'])).toMatchObject({
    code: { k: 2, r: 3, w: 4, n: 5 },
    canRead: true,
    canWrite: true,
  })
  expect((await mesh('start', 'peer1')).peers).toEqual(peers)
})

test.runIf(process.platform === 'linux')('ports lie outside the range for outgoing connections', () => {
  const [low, high] = readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'utf8').split(/\s+/).map(Number)
  const ports = PEERS.map((name) => Number(listenOf(name).split('/').at(-1)))
  expect(ports.filter((port) => port >= low && port <= high)).toEqual([])
})

test('mistakes are refused, and touch nothing', async () => {
  const before = await mesh('status')
  expectFailure(await run(['mesh', 'up', '--dir', dir, '--code', '1,3,3,5']), 2, /has the code 2,3,4,5/)
  expectFailure(await run(['mesh', 'kill', '--dir', dir, 'peer1', 'peer9']), 2, /no member "peer9"/)
  renameSync(join(dir, 'mesh.json'), join(dir, 'aside'))
  const overHomes = await run(['mesh', 'up', '--dir', dir])
  renameSync(join(dir, 'aside'), join(dir, 'mesh.json'))
  expectFailure(overHomes, 2, /in use by a store/)
  expect(await mesh('status')).toEqual(before)
})

test('too few peers is exit 4, naming who is away', async () => {
  await mesh('stop', 'peer1')
  await mesh('stop', 'peer1')
  await mesh('kill', 'peer4')
  expectFailure(await run(['put', '-', 'kept'], { input: 'lost' }), 4, /3 of 5 .*away: peer1, peer4/)
  expect(await ask(['status'])).toMatchObject({ canRead: true, canWrite: false })
  expect(await read()).toBe('safe and sound')

  await mesh('kill', 'peer5')
  const { code, stderr } = await run(['get', 'kept', '--json'])
  expect(code).toBe(4)
  expect(JSON.parse(stderr)).toMatchObject({ error: 'TooFewPeersError', away: ['peer1', 'peer4', 'peer5'] })
  expect(await statusOf('peer5')).toMatchObject({ pid: null, up: false })
})

test.runIf(isPosix)('suspended peers count as away, and can be stopped', async () => {
  const { peers } = await mesh('status')
  for (const { pid } of peers.slice(0, 3)) process.kill(pid, 'SIGSTOP')
  const [reading, status] = await Promise.all([run(['get', 'kept']), statusOf('peer1')])
  const after = await mesh('stop', 'peer1', 'peer2', 'peer3')
  expectFailure(reading, 4, /away: peer1, peer2, peer3/)
  expect(status).toMatchObject({ pid: peers[0].pid, up: false })
  expect(after.peers.map(({ pid }) => pid !== null)).toEqual([false, false, false, true, true, true])
})

test('a killed mesh comes back with its data, on other ports where it must', async () => {
  await mesh('kill', ...PEERS, 'client')
  const moved = ['peer2', 'peer3', 'client']
  const taken = moved.map(listenOf)
  const servers = await Promise.all(taken.map(occupy))
  onTestFinished(() => void servers.map((server) => server.close()))

  await mesh('up')
  expect(moved.map(listenOf).filter((address) => taken.includes(address))).toEqual([])
  for (const name of ['peer1', ...moved]) {
    const { peers } = await ask(['status', '--home', home(name)])
    expect(peers.filter(({ reachable }) => !reachable)).toEqual([])
  }
  expect(await read('--home', home('peer2'))).toBe('safe and sound')
})
