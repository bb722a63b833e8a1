// Each test imitates a change in a dependency, and loads rwmesh afresh, since a process remembers its fallbacks.
import '../../node/os/shim.ts'
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { noise } from '@chainsafe/libp2p-noise'
import * as relays from '@libp2p/circuit-relay-v2'
import { tcp } from '@libp2p/tcp'
import { createLibp2p } from 'libp2p'
import * as lmdb from 'lmdb'
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest'
import { overriding } from '../../node/discovery/components.ts'
import { checkFallbacks } from '../../node/doctor/fallbacks.ts'
import { useFolder } from '../cli/support.ts'

const folder = useFolder()
beforeEach(() => void vi.resetModules())

const fallbacks = async () => (await import('../../node/os/fallbacks.ts')).listFallbacks()
const patches = async () => (await fallbacks()).map(({ patch }) => patch)

function imitate(module, exports) {
  vi.doMock(module, () => exports)
  onTestFinished(() => vi.doUnmock(module))
}

async function twoNodes(options = {}) {
  const { secureLink } = await import('../../node/transport/secure-link.ts')
  const init = {
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    services: { inside: (components) => ({ components }) },
  }
  const nodes = await Promise.all([0, 1].map(() => createLibp2p({ ...secureLink(), ...options, ...init })))
  onTestFinished(() => Promise.all(nodes.map((node) => node.stop())))
  return nodes
}

/** Has frames echoed that are together several windows long. */
async function expectTraffic([near, far], change = (stream) => stream) {
  const { Frames, PROTOCOL } = await import('../../node/transport/frames.ts')
  const traffic = { bytesSent: 0, bytesReceived: 0 }
  await far.handle(PROTOCOL, (stream) => {
    const echo = new Frames(change(stream), traffic, { onFrame: (frame) => echo.send(frame), onEnd() {} })
  })
  let answer = Promise.withResolvers()
  const frames = new Frames(change(await near.dialProtocol(far.getMultiaddrs(), PROTOCOL)), traffic, {
    onFrame: (frame) => answer.resolve(frame),
    onEnd: () => answer.resolve(Buffer.from('the stream ended')),
  })
  for (const size of [1, 300_000, 1, 600_000]) {
    const frame = randomBytes(size)
    answer = Promise.withResolvers()
    frames.send(frame)
    expect(frame.equals(await answer.promise)).toBe(true)
  }
}

async function rosterOf(nodes) {
  const { Roster } = await import('../../node/addresses/roster.ts')
  const roster = new Roster()
  roster.update(nodes.map(({ peerId }) => ({ id: `${peerId}`, name: `${peerId}`, role: 'member' })))
  return roster
}

async function startRelayOn(nodes) {
  const { startRelay } = await import('../../node/discovery/relay.ts')
  onTestFinished(await startRelay(nodes[1].services.inside.components, await rosterOf(nodes)))
  return nodes[1].getProtocols().filter((protocol) => protocol.includes('circuit'))
}

test('the installed versions need no fallback', async () => {
  const { meshForTest } = await import('../store/support.ts')
  const mesh = await meshForTest({ code: { k: 1, r: 1, w: 2, n: 2 } })
  await mesh.store('peer1').put('a', randomBytes(300_000))
  expect(await startRelayOn(await twoNodes())).toHaveLength(2)
  const { tuneEngine } = await import('../../node/os/v8-tuning.ts')
  tuneEngine()
  tuneEngine()
  expect(await fallbacks()).toEqual([])
})

test.each([
  [
    'getRTT is a method',
    (stream) => {
      stream.roundTrip = stream.getRTT
      stream.getRTT = function () {
        return this.roundTrip()
      }
      return stream
    },
    [],
  ],
  ['getRTT is private', (stream) => overriding(stream, { getRTT: undefined }), ['yamux round trip']],
  [
    'getRTT cannot be replaced',
    (stream) => Object.defineProperty(stream, 'getRTT', { writable: false }),
    ['yamux round trip'],
  ],
  ['the window is private', (stream) => overriding(stream, { recvWindow: undefined }), ['yamux grants']],
  ['resuming is private', (stream) => overriding(stream, { sendResume: undefined }), ['yamux grants']],
  ['resuming grants nothing', (stream) => Object.assign(stream, { sendResume() {} }), ['yamux grants']],
  ['the window has another unit', (stream) => overriding(stream, { recvWindow: 2 ** 40 }), ['yamux grants']],
])('data flows if in yamux %s', async (_, change, expected) => {
  await expectTraffic(await twoNodes(), change)
  expect(await patches()).toEqual(expected)
})

async function changedNoise(change) {
  const { lean } = await import('../../node/transport/lean-noise.ts')
  const encrypter = (components) => {
    const stock = noise()(components)
    for (const method of ['secureInbound', 'secureOutbound']) {
      const secure = stock[method].bind(stock)
      stock[method] = async (...args) => {
        const secured = await secure(...args)
        change(secured.connection)
        return secured
      }
    }
    return lean(stock)
  }
  return { connectionEncrypters: [encrypter] }
}

test.each([
  [
    "the decoder's buffer is private",
    (stream) => {
      const { decoder } = stream
      stream.decoder = { decode: (data) => decoder.decode(data) }
    },
  ],
  [
    'the cipher needs a place to write to',
    ({ handshake }) => {
      const { decrypt } = handshake
      handshake.decrypt = (message, target) => decrypt(message, target.subarray())
    },
  ],
])('data flows if in Noise %s', async (_, change) => {
  await expectTraffic(await twoNodes(await changedNoise(change)))
  expect(await patches()).toEqual(['Noise decoder'])
})

test('if the cipher gives something else, the next connection works', async () => {
  const link = await changedNoise(({ handshake }) => {
    const { decrypt } = handshake
    handshake.decrypt = (message, target) => (target ? decrypt(message, target) : { bytes: decrypt(message) })
  })
  await expect(expectTraffic(await twoNodes(link))).rejects.toThrow()
  await expectTraffic(await twoNodes(link))
  expect(await patches()).toEqual(['Noise decoder'])
})

test('a forged message ends its connection, and is no reason to fall back', async () => {
  const link = await changedNoise(({ handshake }) => {
    handshake.encrypt = (plaintext) => randomBytes(plaintext.byteLength + 16)
  })
  await expect(expectTraffic(await twoNodes(link))).rejects.toThrow()
  expect(await patches()).toEqual([])
})

test('data flows if TCP ignores the options for its sockets', async () => {
  await expectTraffic(await twoNodes({ transports: [tcp()] }))
  expect(await patches()).toEqual(['TCP socket'])
})

test.each([
  [
    'hands out a copy of its reservations',
    (make, components) => Object.defineProperty(make(components), 'reservations', { get: () => new Map() }),
  ],
  ['hides its reservations', (make, components) => overriding(make(components), { reservations: undefined })],
  ['registers behind our back', (make, _, real) => make(real)],
])('a relay server that %s is left out', async (_, change) => {
  const nodes = await twoNodes()
  const circuitRelayServer = (init) => (components) =>
    change(relays.circuitRelayServer(init), components, nodes[1].services.inside.components)
  imitate('@libp2p/circuit-relay-v2', { ...relays, circuitRelayServer })
  expect(await startRelayOn(nodes)).toEqual([relays.RELAY_V2_STOP_CODEC])
  expect(await patches()).toEqual(['relay server'])
})

test('a relay client that cannot be added by hand is left out', async () => {
  const nodes = await twoNodes()
  nodes[1].services.inside.components.transportManager.add = undefined
  expect(await startRelayOn(nodes)).toEqual([relays.RELAY_V2_HOP_CODEC])
  expect(await patches()).toEqual(['relay client'])
})

test('members are found at known addresses if mDNS and the insides of libp2p have changed', async () => {
  imitate('@libp2p/mdns', { mdns: () => () => new EventTarget() })
  const [near, far] = await twoNodes()
  const { components: real } = near.services.inside
  const components = overriding(real, {
    addressManager: overriding(real.addressManager, { getAddressesWithMetadata: undefined }),
    transportManager: overriding(real.transportManager, { dial: undefined }),
  })
  const { AddressBook } = await import('../../node/addresses/address-book.ts')
  const { search } = await import('../../node/addresses/search.ts')
  const { Finder } = await import('../../node/discovery/finder.ts')
  const roster = await rosterOf([near, far])
  const book = await AddressBook.load(join(folder, 'addresses.json'), roster, {
    [`${far.peerId}`]: far.getMultiaddrs().map(String),
  })
  const finder = new Finder(components, { roster, book, log: console, isDedicated: true })
  await finder.start()
  onTestFinished(() => Promise.all([book.close(), finder.stop()]))
  expect((await search(far.peerId, components, book)).connection).toBeDefined()
  await vi.waitFor(async () => expect(await patches()).toHaveLength(3), 30_000)
  expect((await patches()).sort()).toEqual(['libp2p addresses', 'libp2p dialling', 'mDNS'])
})

test('a store works on an LMDB of another version, with other statistics, and doctor names both', async () => {
  const open = (options) => Object.assign(lmdb.open(options), { getStats: () => ({ pages: 1 }) })
  imitate('lmdb', { ...lmdb, open, version: { major: 1, minor: 0, patch: 0 } })
  const { foundedForTest } = await import('../store/founded.ts')
  const { nodes, start, stop } = await foundedForTest({ k: 1, r: 1, w: 1, n: 1 }, { solo: 'member' })
  await start('solo')
  await nodes.solo.store.put('a', 'kept')
  await stop('solo')
  await start('solo')
  expect(await nodes.solo.store.stat('a')).toMatchObject({ size: 4 })
  expect(checkFallbacks(await nodes.solo.network.probe({}))).toMatchObject([
    { level: 'warning', check: 'dependency', subject: 'LMDB pages' },
    { level: 'warning', check: 'dependency', subject: 'LMDB statistics' },
  ])
})

test('a V8 that does not know a flag is told it only once', async () => {
  const setFlagsFromString = vi.fn()
  imitate('node:v8', { ...(await import('node:v8')), setFlagsFromString })
  vi.resetModules()
  ;(await import('../../node/os/v8-tuning.ts')).tuneEngine()
  expect(await patches()).toEqual(['V8 flags'])
  expect(setFlagsFromString).toHaveBeenCalledOnce()
})
