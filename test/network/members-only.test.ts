import '../../node/os/shim.ts'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { PeerRecord, RecordEnvelope } from '@libp2p/peer-record'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { expect, onTestFinished, test } from 'vitest'
import { AddressBook, withoutPeerId } from '../../node/addresses/address-book.ts'
import { signRecord } from '../../node/addresses/records.ts'
import { Roster } from '../../node/addresses/roster.ts'
import { search } from '../../node/addresses/search.ts'
import { ADDRESSES_PROTOCOL } from '../../node/discovery/address-exchange.ts'
import { Finder } from '../../node/discovery/finder.ts'
import { startRelay } from '../../node/discovery/relay.ts'
import { silentLog } from '../../node/os/system.ts'
import { Dialer } from '../../node/transport/dialer.ts'
import { framed } from '../../node/transport/frames.ts'
import { secureLink } from '../../node/transport/secure-link.ts'
import { eventually, useFolder } from '../cli/support.ts'

const folder = useFolder()
const at = (port) => `/ip4/127.0.0.1/tcp/${port}`

/** A plain libp2p node on loopback, on which a test starts the parts that it needs. */
async function bareNode(options = {}) {
  const key = await generateKeyPair('Ed25519')
  const libp2p = await createLibp2p({
    ...secureLink(),
    ...options,
    privateKey: key,
    addresses: { listen: [at(0)] },
    services: { inside: (components) => ({ components }) },
  })
  const { components } = libp2p.services.inside
  const id = libp2p.peerId.toString()
  const roster = new Roster()
  const path = join(folder, id)
  const book = await AddressBook.load(path, roster, {})
  onTestFinished(async () => {
    book.close()
    await libp2p.stop()
    await book.saved()
  })
  return {
    ...{ key, libp2p, components, id, roster, path, book },
    address: withoutPeerId(libp2p.getMultiaddrs()[0]),
    admit: (...members) => roster.update(members.map(({ id }) => ({ id, name: id, role: 'member' }))),
    knows: (other) => book.addressesOf(other.id).map(withoutPeerId),
    dial: (other) => libp2p.dial(other.libp2p.getMultiaddrs()),
    async find() {
      const finder = new Finder(components, { roster, book, log: silentLog, isDedicated: false })
      await finder.start()
      onTestFinished(() => finder.stop())
    },
    relay: async () => onTestFinished(await startRelay(components, roster)),
  }
}

async function members(count) {
  const nodes = await Promise.all(Array.from({ length: count }, () => bareNode()))
  for (const node of nodes) node.admit(...nodes)
  return nodes
}

async function tell(from, to, ...news) {
  const stream = await (await from.dial(to)).newStream(ADDRESSES_PROTOCOL)
  for (const item of news) stream.send(framed(Buffer.from(JSON.stringify(item))))
  return stream
}

const recordBy = async ({ key }, port, sequence) => ({
  record: (await signRecord(key, [at(port)], sequence)).envelope,
})
const expectAlive = (connection) =>
  expect(connection.newStream('/no/such/protocol').catch(({ name }) => name)).resolves.toBe(
    'UnsupportedProtocolError',
  )
const ended = (stream) => eventually(() => expect(stream.status).not.toBe('open'))

test('a record that is replayed, or is not a member’s, changes nothing', async () => {
  const [a, b, c] = await members(3)
  const stranger = await bareNode()
  await a.find()
  await tell(
    b,
    a,
    await recordBy(c, 2, 20n),
    await recordBy(c, 1, 10n),
    await recordBy(stranger, 3, 1n),
    await recordBy(b, 4, 1n),
  )
  await eventually(() => expect(a.knows(b)).toEqual([at(4)]))
  expect([a.knows(c), a.knows(stranger)]).toEqual([[at(2)], []])

  await a.book.saved()
  const reloaded = await AddressBook.load(a.path, a.roster, {})
  reloaded.learnRecord(await signRecord(c.key, [at(1)], 10n))
  expect(reloaded.addressesOf(c.id).map(withoutPeerId)).toEqual([at(2)])
})

test('a record that its member did not sign ends the stream, as does nonsense', async () => {
  const [a, b, c] = await members(3)
  await a.find()
  const claim = new PeerRecord({ peerId: c.libp2p.peerId, multiaddrs: [multiaddr(at(1))] })
  const byAnother = await RecordEnvelope.seal(claim, b.key)
  const misattributed = new RecordEnvelope({ ...byAnother, publicKey: c.key.publicKey })
  const forged = [byAnother, misattributed].map((sealed) => ({
    record: Buffer.from(sealed.marshal()).toString('base64'),
  }))
  for (const news of [...forged, null, { record: 7 }, { record: 'AAAA' }, { padding: 'x'.repeat(70_000) }]) {
    await ended(await tell(b, a, news))
  }
  expect(a.knows(c)).toEqual([])
})

test('a stranger can connect, but neither hears addresses nor passes any on', async () => {
  const [a, b, c] = await members(3)
  const stranger = await bareNode()
  stranger.admit(a, b, c, stranger)
  await Promise.all([a.find(), b.find(), stranger.find()])
  await tell(stranger, a, await recordBy(c, 1, 1n)).then(ended, () => {})
  await b.dial(a)
  await eventually(() => expect(b.knows(a)).toEqual([a.address]))
  expect([stranger.knows(a), a.knows(stranger), a.knows(c)]).toEqual([[], [], []])
  expect(stranger.libp2p.getConnections(a.libp2p.peerId)).toHaveLength(1)
})

test('a newcomer is learnt of once it is admitted, and a leaver is forgotten', async () => {
  const [a, hub, newcomer] = await members(3)
  a.admit(a, hub)
  await Promise.all([a, hub, newcomer].map((node) => node.find()))
  await newcomer.dial(hub)
  await eventually(() => expect(hub.knows(newcomer)).toEqual([newcomer.address]))
  await a.dial(hub)
  await eventually(() => expect(a.knows(hub)).toEqual([hub.address]))
  expect(a.knows(newcomer)).toEqual([])

  a.book.learn(newcomer.id, [at(1)])
  a.admit(a, hub)
  a.admit(a, hub, newcomer)
  await eventually(() => expect(a.knows(newcomer)).toEqual([newcomer.address, at(1)]))

  a.admit(a, hub)
  await a.book.saved()
  expect(a.knows(newcomer)).toEqual([])
  expect(readFileSync(a.path, 'utf8')).not.toContain(newcomer.id)
})

test('a member whose clock went back outbids its own old record', async () => {
  const [a, b] = await members(2)
  a.book.learnRecord(await signRecord(b.key, [at(1)], 2n ** 60n))
  await Promise.all([a.find(), b.find()])
  await b.dial(a)
  await eventually(() => expect(a.knows(b)).toEqual([b.address]))
})

test('a hint counts for as long as its name is in the roster', async () => {
  const [a, b] = await members(2)
  a.admit(a)
  const book = await AddressBook.load(a.path, a.roster, { [b.id]: [b.address] })
  a.admit(a, b)
  expect(book.addressesOf(b.id).map(withoutPeerId)).toEqual([b.address])
  a.admit(a)
  expect(book.addressesOf(b.id)).toEqual([])
})

test('what is overheard is bounded, and pushes out nothing that a member said', async () => {
  const [a, b] = await members(2)
  writeFileSync(a.path, JSON.stringify({ [b.id]: [b.address] }))
  const book = await AddressBook.load(a.path, a.roster, {})
  for (let port = 1; port <= 100; port++) book.overhear(b.id, [at(port)])
  expect(book.addressesOf(b.id).map(withoutPeerId)).toEqual([...[100, 99, 98, 97].map(at), b.address])
})

async function relayed() {
  const [source, hub, target] = await members(3)
  await Promise.all([source, hub, target].map((node) => node.relay()))
  await Promise.all([source.dial(hub), target.dial(hub)])
  await eventually(() => expect(hub.libp2p.getConnections()).toHaveLength(2))
  source.book.learnNeighbours(hub.id, [target.id])
  const seek = () => search(target.libp2p.peerId, source.components, source.book)
  return { source, hub, target, seek }
}

test.each(['source', 'target'])(
  'a circuit ends when its %s leaves the roster, and cannot be made again',
  async (leaver) => {
    const { source, hub, target, seek } = await relayed()
    const { connection } = await seek()
    expect(connection).toMatchObject({ direct: false, limits: undefined })

    hub.admit(hub, leaver === 'source' ? target : source)
    await ended(connection)
    const gone = { source, target }[leaver]
    await eventually(() => expect(gone.libp2p.getConnections(hub.libp2p.peerId)).toEqual([]))
    await gone.dial(hub)
    await eventually(() => expect(hub.libp2p.getConnections()).toHaveLength(2))
    expect((await seek()).connection).toBeUndefined()
  },
)

test('a newcomer can be reached at once through a relay that knew of it first', async () => {
  const [a, hub, newcomer] = await members(3)
  a.admit(a, hub)
  await a.find()
  await tell(hub, a, { neighbours: [newcomer.id] }, await recordBy(hub, 1, 1n))
  await eventually(() => expect(a.knows(hub)).toEqual([at(1)]))
  a.admit(a, hub, newcomer)
  await eventually(() =>
    expect(a.libp2p.getConnections()[0].streams.some(({ direction }) => direction === 'inbound')).toBe(false),
  )
  expect(a.book.circuitsTo(newcomer.id)).toHaveLength(1)
  await hub.libp2p.stop()
  await eventually(() => expect(a.book.circuitsTo(newcomer.id)).toEqual([]))
})

test('hanging up on a relay spares the circuits that it carries, if it is alive', async () => {
  const { source, hub, seek } = await relayed()
  const { connection } = await seek()
  new Dialer(hub.id, source.components, source.book).hangUp()
  await expectAlive(connection)
})

test('addresses that never answer do not hold up one that is learnt during the dial', async () => {
  const [a, b] = await members(2)
  const sockets = []
  const silent = [1, 2, 3].map(() => createServer((socket) => sockets.push(socket.on('error', () => {}))))
  await Promise.all(silent.map((server) => once(server.listen(0, '127.0.0.1'), 'listening')))
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    for (const server of silent) server.close()
  })
  a.book.learn(
    b.id,
    silent.map((server) => at(server.address().port)),
  )
  const searching = search(b.libp2p.peerId, a.components, a.book)
  await eventually(() => expect(sockets).toHaveLength(3))
  a.book.overhear(b.id, [b.address])
  expect((await searching).connection?.remotePeer.toString()).toBe(b.id)
})

test('just after a start, a dial with no address waits for one', async () => {
  const [a, b] = await members(2)
  a.book.expectsNewsUntilMs = performance.now() + 60_000
  const searching = search(b.libp2p.peerId, a.components, a.book)
  await b.dial(await bareNode())
  a.book.overhear(b.id, [b.address])
  const { connection } = await searching
  // The end of the search must not take the connection with it.
  await expectAlive(connection)
})

test('an application’s connection gater is obeyed', async () => {
  const [a, b] = [await bareNode({ connectionGater: { denyDialMultiaddr: () => true } }), await bareNode()]
  a.book.learn(b.id, [b.address])
  expect(await search(b.libp2p.peerId, a.components, a.book)).toEqual({
    attempts: [{ address: b.address, problem: expect.stringContaining('gater') }],
  })
})
