import { randomBytes } from 'node:crypto'
import { cp, readFile, rm, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { RowStore } from '../../node/disk/row-store.ts'
import { BLOCK, expectContent, flipBit, largestFile, meshForTest, only, symbolOf } from './support.ts'

const MIB = 2 ** 20
const findings = ({ peers }) =>
  Object.fromEntries(
    peers.flatMap(({ name, reachable, outdatedRecords, ...found }) => {
      const some = Object.entries(found).filter(([, value]) => value)
      return some.length > 0 ? [[name, Object.fromEntries(some)]] : []
    }),
  )

async function meshWithFile(init?) {
  const mesh = await meshForTest(init)
  const content = randomBytes(MIB)
  await mesh.client.put('file', content)
  await mesh.client.put('small', 'small')
  // Also makes sure that every peer has applied both.
  expect(await mesh.client.scrub()).toMatchObject({ healthy: true, objects: 2, bytes: MIB + 5 })
  return { mesh, content }
}

async function whileStopped(mesh, peers, change) {
  await mesh.stop(...peers)
  for (const peer of peers) await change(mesh.directoryOf(peer))
  await mesh.start(...peers)
}

const wipe = (directory) => rm(directory, { recursive: true })
const backUp = (directory) => cp(directory, `${directory}.backup`, { recursive: true })
const restore = (directory) =>
  wipe(directory).then(() => cp(`${directory}.backup`, directory, { recursive: true }))

test.each([
  ['a flipped bit in a stripe', (file) => flipBit(file, 1000)],
  ['a flipped bit in a tree node', (file) => flipBit(file, 4 * BLOCK + 5)],
  ['a truncated symbol', (file) => truncate(file, BLOCK)],
  ['a deleted symbol', (file) => rm(file)],
])('a read goes around %s, names the peer and repairs it', async (_, damage) => {
  const { mesh, content } = await meshWithFile()
  const symbol = await symbolOf(mesh, 'peer2', 'file')
  await damage(await largestFile(mesh, 'peer2'))

  const download = await mesh.store('peer2').get('file')
  expect(content.equals(await download.bytes())).toBe(true)
  expect(download.damagedPeers).toEqual(['peer2'])
  expect((await symbolOf(mesh, 'peer2', 'file')).equals(symbol)).toBe(true)
})

test('goes around n − r bad symbols; beyond that it fails, and purges nothing', async () => {
  const { mesh, content } = await meshWithFile()
  const flip = async (...peers) => {
    for (const peer of peers) await flipBit(await largestFile(mesh, peer), mesh.peerNames.indexOf(peer))
  }
  await flip('peer1', 'peer2', 'peer3')
  await expect(mesh.client.get('file').then((download) => download.bytes())).rejects.toMatchObject({
    name: 'DamagedError',
  })
  expect(await mesh.client.scrub({ repair: true })).toMatchObject({ healthy: false, unreadable: ['file'] })
  await expectContent(mesh.client, 'file', content.subarray(2 * BLOCK), { offset: 2 * BLOCK })

  await flip('peer3')
  await expectContent(mesh.store('peer1'), 'file', content)
  expect(await mesh.client.scrub()).toMatchObject({ healthy: true })
})

test('does not take an old stripe with a valid tag for the current one', async () => {
  const { mesh, content } = await meshWithFile({ code: { k: 1, r: 1, w: 2, n: 2 } })
  const file = await largestFile(mesh, 'peer1')
  const old = await readFile(file)
  await mesh.client.patch('file', content.fill(7, 0, 100).subarray(0, 100), { offset: 0 })
  await expect.poll(async () => (await readFile(file)).equals(old), { timeout: 60_000 }).toBe(false)
  await expect
    .poll(() => writeFile(file, old).then(() => mesh.client.scrub()), { timeout: 60_000 })
    .toMatchObject({ healthy: false })

  await mesh.stop('peer2')
  await expect(mesh.client.get('file').then((download) => download.bytes())).rejects.toMatchObject({
    name: 'DamagedError',
  })
  await mesh.start('peer2')
  await expectContent(mesh.store('peer1'), 'file', content)
})

test('a write that needs every peer first restores a symbol that one has lost', async () => {
  const { mesh, content } = await meshWithFile({ code: { k: 1, r: 1, w: 2, n: 2 } })
  await whileStopped(mesh, ['peer2'], async (directory) => {
    const rows = new RowStore(join(directory, 'rows.mdb'))
    await rows.commit(rows.keys('body/', 'body/', 2).map((key) => ({ key })))
    await rows.close()
  })
  await mesh.store('peer1').patch('file', content.fill(7, 0, 10).subarray(0, 10), { offset: 0 })
  await mesh.stop('peer1')
  await expectContent(mesh.client, 'file', content)
})

test('scrub reports by peer, changes nothing unasked, and repairs without a new version', async () => {
  const { mesh, content } = await meshWithFile()
  await flipBit(await largestFile(mesh, 'peer1'), 9 * BLOCK)
  await rm(await largestFile(mesh, 'peer3'))
  await whileStopped(mesh, ['peer5'], async (directory) => {
    const rows = new RowStore(join(directory, 'rows.mdb'))
    const [key] = rows.keys('object/', 'object/', 1)
    await rows.commit([{ key, value: rows.get(key).map((byte, at) => (at === 40 ? byte ^ 1 : byte)) }])
    await rows.close()
  })

  const expected = (extra) => ({
    peer1: { corruptSymbols: 1, ...extra },
    peer3: { missingSymbols: 1, ...extra },
    peer5: { corruptRecords: 1, ...extra },
  })
  const report = await mesh.client.scrub()
  expect([report.healthy, findings(report)]).toEqual([false, expected({ damaged: true })])
  const repaired = await mesh.client.scrub({ repair: true })
  expect([repaired.healthy, findings(repaired)]).toEqual([true, expected({})])
  expect(findings(await mesh.client.scrub())).toEqual({})

  await only(mesh, ['peer1', 'peer3', 'peer5'])
  await expectContent(mesh.client, 'file', content)
  await expectContent(mesh.client, 'small', 'small')
  expect(await mesh.client.stat('file')).toMatchObject({ version: 1 })
})

test.each([
  ['emptied', wipe],
  ['restored from a backup', restore],
])('a peer that was %s does not vote until it is rebuilt', async (_, lose) => {
  const { mesh } = await meshWithFile()
  await whileStopped(mesh, ['peer4'], backUp)
  const content = randomBytes(MIB)
  await mesh.store('peer4').put('file', content)
  await mesh.store('peer4').remove('small')
  await mesh.client.status()
  await whileStopped(mesh, ['peer4'], lose)

  expect((await mesh.client.status()).peers[3]).toMatchObject({ reachable: true, rebuilding: true })
  expect(findings(await mesh.client.scrub()).peer4).toMatchObject({ rolledBack: true, damaged: true })
  await only(mesh, ['peer1', 'peer2', 'peer4'])
  await expect(mesh.client.stat('file')).rejects.toThrow(/peer4: it lost data/)

  await only(mesh, mesh.peerNames)
  expect(await mesh.client.scrub({ repair: true })).toMatchObject({ healthy: true })
  await only(mesh, ['peer1', 'peer2', 'peer4'])
  await expectContent(mesh.client, 'file', content)
  await expect(mesh.client.stat('small')).rejects.toMatchObject({ name: 'NotFoundError' })
})

test('when every peer is restored from a backup, only a forced repair goes on', async () => {
  const { mesh, content } = await meshWithFile()
  await whileStopped(mesh, mesh.peerNames, backUp)
  await mesh.client.put('later', 'lost')
  await mesh.client.scrub({ repair: true })
  await whileStopped(mesh, mesh.peerNames, restore)

  await expect(mesh.client.scrub({ repair: true })).rejects.toMatchObject({ name: 'DamagedError' })
  expect(await mesh.client.scrub({ repair: true, force: true })).toMatchObject({ healthy: true, objects: 2 })
  await expectContent(mesh.client, 'file', content)
})

test('refresh gives an absent peer its symbol, keeps the version, and ends the history', async () => {
  const { mesh } = await meshWithFile()
  await mesh.stop('peer5')
  const content = randomBytes(8 * MIB)
  await mesh.client.put('late', 'first')
  await mesh.client.put('late', content)
  await expect(mesh.client.refresh()).rejects.toThrow(
    '4 of 5 peers reachable, 5 needed to refresh; away: peer5',
  )
  await mesh.start('peer5')
  expect(await symbolOf(mesh, 'peer5', 'late')).toHaveLength(0)
  const before = await symbolOf(mesh, 'peer1', 'late')

  // A read that is under way goes on with the new symbols.
  const chunks = []
  for await (const chunk of await mesh.client.get('late')) {
    if (chunks.push(chunk) === 1)
      expect(await mesh.client.refresh()).toEqual({ objects: 3, refreshed: 1, bytes: 8 * MIB })
  }
  expect(Buffer.concat(chunks).equals(content)).toBe(true)
  expect(await symbolOf(mesh, 'peer5', 'late')).toHaveLength(before.length)
  expect((await symbolOf(mesh, 'peer1', 'late')).equals(before)).toBe(false)
  expect((await mesh.client.history('late')).map(({ version }) => version)).toEqual([2])
  expect(await mesh.client.refresh()).toMatchObject({ refreshed: 0 })
  expect(await mesh.client.refresh({ all: true })).toMatchObject({ refreshed: 3 })
  await only(mesh, ['peer3', 'peer4', 'peer5'])
  await expectContent(mesh.client, 'late', content)
})
