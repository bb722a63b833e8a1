import { randomBytes } from 'node:crypto'
import { rm } from 'node:fs/promises'
import { peerIdFromString } from '@libp2p/peer-id'
import { expect, test, vi } from 'vitest'
import { readManifest } from '../../node/disk/manifest.ts'
import { RowStore } from '../../node/disk/row-store.ts'
import { identityOf } from '../../node/fleet/keys.ts'
import { systemRandom } from '../../node/os/system.ts'
import { bootstrapRequest } from '../../node/transport/bootstrap.ts'
import { digestOf } from '../../protocol/configuration.ts'
import { Keyring } from '../../protocol/sealing/keyring.ts'
import { combineShares, openShare } from '../../protocol/sealing/shares.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { BLOCK, expectContent } from '../store/support.ts'
import { codeOf, emptyFleet, fleetOf } from './support.ts'

test('a revoked member is cut off, by sleepers too, and its keys open no later write', async () => {
  const fleet = await fleetOf(codeOf(1, 2, 3, 4), ['thief'])
  await fleet.store('p4').put('before', 'old secret')
  const { configuration } = fleet.laptops.p1
  const shareOf = async (slot) => [
    slot,
    await openShare(configuration, slot, identityOf(fleet.laptops[`p${slot + 1}`].privateKey)),
  ]
  const stolenKey = combineShares(
    configuration.code,
    new Map([await shareOf(0), await shareOf(1)]),
    configuration.key.check,
  )
  const connections = (name) =>
    fleet.nodes[name].libp2p.getConnections(peerIdFromString(fleet.laptops.thief.id))
  expect(connections('p1')).not.toEqual([])

  await fleet.stop('p4')
  const thiefs = fleet.nodes.thief.libp2p.getConnections()
  expect(await fleet.desk.revoke('thief')).toMatchObject({ keyEpoch: 2, heldSlot: false, untold: ['p4'] })
  await vi.waitFor(() => expect(connections('p1')).toEqual([]), 30_000)
  // A request on a connection that the thief still takes for open is lost, and tells it nothing.
  await vi.waitFor(() => expect(thiefs.filter(({ status }) => status === 'open')).toEqual([]), 30_000)
  await expect(fleet.store('thief').get('before')).rejects.toThrow('was revoked')

  await fleet.start('p4')
  expect((await fleet.store('p4').status()).clients.map(({ name }) => name)).toEqual(['desk'])
  await fleet.store('p4').put('after', 'new secret')
  await expectContent(fleet.desk, 'before', 'old secret')

  await fleet.only()
  const rows = new RowStore(`${fleet.laptops.p4.directory}/rows.mdb`)
  // As if it took its key for that of every epoch.
  const stolen = new Keyring([stolenKey, stolenKey], systemRandom)
  const recordOf = (name) => openTables(rows).objects.get(stolen.objectId(name)).committed
  expect(stolen.open(recordOf('before')).name).toBe('before')
  expect(() => stolen.open(recordOf('after'))).toThrow('fails its check')
  await rows.close()
})

test('a configuration is adopted only from a member that may write, and only on its own branch', async () => {
  const fleet = await emptyFleet()
  await fleet.found(codeOf(1, 1, 2, 2), { p1: 'member', shelf: 'storage', desk: 'client' })
  const { configuration } = fleet.laptops.p1
  const members = configuration.members.map((member) =>
    member.name === 'shelf' ? { ...member, role: 'member' } : member,
  )
  const [connection] = fleet.nodes.shelf.libp2p.getConnections(peerIdFromString(fleet.laptops.p1.id))
  const epochAfterOffer = async (
    claimed,
    signer,
    { previous = digestOf(configuration), stage = 'configuration' } = {},
  ) => {
    const json = JSON.stringify({ ...configuration, format: 2, epoch: 2, previous, members })
    const signature = await fleet.laptops[signer].privateKey.sign(Buffer.from(`rwmesh ${stage}\0${json}`))
    const configure = { offered: [{ json, signerId: fleet.laptops[claimed].id, signature }], afterEpoch: 1 }
    const request = { storeId: configuration.storeId, configure }
    return (await bootstrapRequest(connection, request, { bytesSent: 0, bytesReceived: 0 })).configure.epoch
  }
  expect(await epochAfterOffer('shelf', 'shelf')).toBe(1)
  expect(await epochAfterOffer('desk', 'shelf')).toBe(1)
  expect(await epochAfterOffer('desk', 'desk', { stage: 'proposal' })).toBe(1)
  expect(await epochAfterOffer('desk', 'desk', { previous: digestOf({ ...configuration, members }) })).toBe(1)
  expect(await epochAfterOffer('desk', 'desk')).toBe(2)
})

test('a member whose directory is lost still knows who was revoked, and does not vote', async () => {
  const fleet = await fleetOf(codeOf(1, 1, 2, 2), ['thief'])
  const { p1 } = fleet.laptops
  p1.configurationCopy = `${p1.directory}.json`
  await fleet.stop('p1')
  await fleet.start('p1')
  await fleet.desk.revoke('thief')
  await fleet.only()
  expect((await readManifest(p1.directory)).format).toBe(3)
  await rm(p1.directory, { recursive: true })
  await fleet.start('p1')
  expect(await fleet.store('p1').status()).toMatchObject({
    clients: [{ name: 'desk' }],
    peers: [{ rebuilding: true }, {}],
  })
})

test('replace keeps the history, and --force brings r survivors back to full strength', async () => {
  const fleet = await fleetOf(codeOf(2, 3, 4, 5), ['s1'])
  const content = randomBytes(20 * BLOCK)
  await fleet.desk.put('a', 'first')
  await fleet.desk.put('a', content)
  await fleet.stop('p1')
  expect(await fleet.desk.replace('p1', 's1')).toMatchObject({ objects: 1 })
  await expectContent(fleet.desk, 'a', 'first', { version: 1 })

  await fleet.stop('p2', 'p3')
  await expect(fleet.desk.revoke('p2')).rejects.toMatchObject({ name: 'TooFewPeersError' })
  for (const name of ['s2', 's3']) await fleet.redeem(name, await fleet.desk.invite())
  await expect(fleet.desk.replace('p2', 's2')).rejects.toThrow('add --force')
  await fleet.desk.replace('p2', 's2', { force: true })
  await fleet.desk.replace('p3', 's3')
  await fleet.desk.replace('p3', 's3')
  expect(await fleet.desk.status()).toMatchObject({ canWrite: true, margin: { read: 2, write: 1 } })

  await fleet.desk.put('b', 'afterwards')
  await fleet.only('desk', 's1', 's2', 's3')
  await expectContent(fleet.desk, 'a', content)
  await expectContent(fleet.desk, 'b', 'afterwards')
})

test('a revocation that would lose the data is refused', async () => {
  const { desk } = await fleetOf(codeOf(1, 2, 1, 2))
  await expect(desk.revoke('p1')).rejects.toThrow('fewer than the 2 peers')
  await expect(desk.revoke('desk')).rejects.toThrow('cannot remove itself')
})
