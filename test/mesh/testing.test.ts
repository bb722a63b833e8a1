import { randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest'
import * as library from '../../node/index.ts'
import { createTestMesh, type TestMesh } from '../../node/testing.ts'
import { expectContent, symbolOf } from '../store/support.ts'

const code = { k: 1, r: 2, w: 2, n: 3 }
let mesh: TestMesh

beforeAll(async () => {
  mesh = await createTestMesh({ code, clients: 2 })
})
afterEach(() => mesh.heal())
afterAll(() => mesh.close())

async function awayFrom(name: string) {
  const { peers, clients } = await mesh.store(name).status()
  return [...peers, ...clients].filter(({ reachable }) => !reachable).map((member) => member.name)
}

async function timeOf(work: () => Promise<unknown>) {
  const startMs = performance.now()
  await work()
  return performance.now() - startMs
}

test('each client is a member of its own', async () => {
  expect(mesh.peerNames).toEqual(['peer1', 'peer2', 'peer3'])
  expect(mesh.clientNames).toEqual(['client', 'client2'])
  await mesh.store('client2').put('greeting', 'hello')
  await expectContent(mesh.client, 'greeting', 'hello')
  await expect(createTestMesh({ clients: 0 })).rejects.toThrow(/from 1 to 32 clients/)
})

test("a line's rate is shared by all the member's connections, in each direction", async () => {
  const content = randomBytes(200_000)
  await mesh.link('client', { up: '4mbit' })
  await mesh.link('client', { down: 500_000 })
  // With k = 1, each of at least two peers takes or gives the whole size.
  expect(await timeOf(() => mesh.client.put('photo', content))).toBeGreaterThan(800)
  expect(await timeOf(() => expectContent(mesh.client, 'photo', content))).toBeGreaterThan(800)
})

test('a delay counts in both directions, for both ends, and outlasts a restart', async () => {
  await mesh.link('peer1', { delay: 100 })
  await mesh.stop('peer1')
  await mesh.start('peer1')
  expect(await timeOf(() => mesh.store('peer1').status())).toBeGreaterThanOrEqual(200)
  expect(await timeOf(() => mesh.client.status())).toBeGreaterThanOrEqual(200)
})

test('a member is not taken for away while its upload is slow, and heal speeds that up', async () => {
  // This would take minutes, longer than the test may.
  const content = randomBytes(2_000_000)
  await mesh.link('client', { up: '128kbit' })
  const writing = mesh.client.put('film', content)
  await sleep(500)
  const seenByPeer = awayFrom('peer1')
  // Longer than the silence after which a member counts as away.
  await Promise.race([seenByPeer, sleep(6000)])
  await mesh.heal()
  expect(await seenByPeer).toEqual([])
  expect((await writing).version).toBe(1)
  await expectContent(mesh.store('client2'), 'film', content)
})

test('a partition leaves the minority without a quorum, and heal ends it', async () => {
  await mesh.partition(['peer1', 'client'], ['peer2', 'peer3', 'client2'])
  await mesh.store('client2').put('ledger', 'from the majority')
  await expect(mesh.client.put('ledger', 'from the minority')).rejects.toMatchObject({
    name: 'TooFewPeersError',
    away: ['peer2', 'peer3'],
  })
  await mesh.stop('peer1', 'peer2')
  await mesh.start('peer1', 'peer2')
  expect(await awayFrom('peer1')).toEqual(['peer2', 'peer3', 'client2'])

  await mesh.heal()
  await expectContent(mesh.client, 'ledger', 'from the majority')
  expect(await awayFrom('peer1')).toEqual([])
})

test('members that are not named reach every side, unless there is only one', async () => {
  await mesh.partition(['peer1'], ['peer2'])
  expect(await Promise.all(['peer1', 'peer2', 'peer3'].map(awayFrom))).toEqual([['peer2'], ['peer1'], []])
  await mesh.partition(['peer3', 'client2'])
  expect(await awayFrom('peer1')).toEqual(['peer3', 'client2'])
  expect(await awayFrom('client2')).toEqual(['peer1', 'peer2', 'client'])
})

test('a partition fails a write that is under way', async () => {
  await mesh.link('client', { up: '1mbit' })
  const writing = mesh.client.put('cut short', randomBytes(4_000_000)).catch((error) => error)
  // The write needs over a minute on this line.
  await sleep(500)
  await mesh.partition(['client'])
  expect(await writing).toMatchObject({ name: 'TooFewPeersError' })
  await expect(mesh.store('client2').stat('cut short')).rejects.toMatchObject({ name: 'NotFoundError' })
})

test.each([
  ['a row', 10],
  ['a file', 500_000],
])('damage to a symbol that is %s is found by scrub, and read around', async (name, size) => {
  const content = randomBytes(size)
  // Exactly two peers take it, so that the write cannot end before peer2 has its symbol.
  await mesh.stop('peer3')
  await mesh.client.put(name, content)
  await mesh.start('peer3')
  const intact = await symbolOf(mesh, 'peer2', name)
  await mesh.damage('peer2', name)
  await mesh.damage('peer2', name)
  expect(intact.equals(await symbolOf(mesh, 'peer2', name))).toBe(false)

  const { healthy, peers } = await mesh.client.scrub()
  expect(healthy).toBe(false)
  expect(peers.filter(({ corruptSymbols }) => corruptSymbols > 0).map((peer) => peer.name)).toEqual(['peer2'])

  const download = await mesh.store('peer2').get(name)
  expect(content.equals(await download.bytes())).toBe(true)
  expect(download.damagedPeers).toEqual(['peer2'])
  expect(await mesh.client.scrub({ repair: true })).toMatchObject({ healthy: true })
})

test('mistakes are refused with their cause', async () => {
  await mesh.client.put('empty', '')
  const mistakes: [() => Promise<unknown>, RegExp][] = [
    [() => mesh.link('peer9', { delay: 1 }), /no member "peer9"/],
    [() => mesh.link('peer1', {}), /an up, a down or a delay/],
    [() => mesh.link('peer1', { latency: 5 }), /no "latency"/],
    [() => mesh.link('peer1', { up: 'fast' }), /up cannot be "fast": give a rate/],
    [() => mesh.link('peer1', { down: 5 }), /down cannot be "5".*at least 8000/],
    [() => mesh.link('peer1', { delay: -1 }), /from 0 to 60000/],
    [() => mesh.partition(), /each side .* is a list/],
    [() => mesh.partition('peer1', 'peer2'), /each side .* is a list/],
    [() => mesh.partition(['peer1'], ['peer2', 'peer1']), /peer1 is named twice/],
    [() => mesh.partition([...mesh.peerNames, ...mesh.clientNames]), /needs two/],
    [() => mesh.damage('client', 'empty'), /holds no symbols/],
    [() => mesh.damage('peer1', 'empty'), /peer1 stores no bytes of "empty"/],
    [() => mesh.damage('peer1', 'absent'), /no object is called "absent"/],
  ]
  for (const [mistake, cause] of mistakes) await expect(mistake()).rejects.toThrow(cause)
  expect(await awayFrom('peer1')).toEqual([])
})

test('the main entry point and the store offer none of this', () => {
  expect(Object.keys(library).filter((name) => /mesh[A-Z]|Mesh|Line|Factory|assemble/.test(name))).toEqual([])
  expect('damage' in mesh.client).toBe(false)
})

test('await using closes the mesh at the end of the block', async () => {
  let directory: string
  {
    await using brief = await createTestMesh({ code: { k: 1, r: 1, w: 1, n: 1 } })
    directory = brief.directoryOf('peer1')
    expect(existsSync(directory)).toBe(true)
  }
  expect(existsSync(directory)).toBe(false)
})
