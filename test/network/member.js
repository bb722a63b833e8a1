// A node on one host of the lab, which does what its parent says.
import '../../dist/node/os/shim.js'
import { createHash, randomBytes } from 'node:crypto'
import { circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import { privateKeyFromProtobuf } from '@libp2p/crypto/keys'
import { identify } from '@libp2p/identify'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { homeAt } from '../../dist/node/home/layout.js'
import { createNode } from '../../dist/node/index.js'
import { startSync } from '../../dist/node/sync/manager.js'
import { secureLink } from '../../dist/node/transport/secure-link.js'

let node
let sync

const methods = {
  async start(key, init) {
    node = await createNode({ ...init, privateKey: privateKeyFromProtobuf(Uint8Array.from(key)) })
    return node.addresses
  },
  stop: () => node.stop(),
  probe: () => node.network.probe({}),
  async reachable() {
    const { peers, clients } = await node.store.status()
    return [...peers, ...clients].flatMap(({ name, reachable }) => (reachable ? name : []))
  },
  connectionsTo: (id) =>
    node.libp2p
      .getConnections()
      .filter(({ remotePeer }) => remotePeer.toString() === id)
      .map(({ direct, remoteAddr }) => (direct ? remoteAddr.getComponents()[0].value : 'relayed')),
  /** Writes random bytes, and gives their hash. */
  async put(name, size) {
    const bytes = randomBytes(size)
    await node.store.put(name, bytes)
    return createHash('sha256').update(bytes).digest('hex')
  },
  async get(name) {
    const hash = createHash('sha256')
    for await (const chunk of await node.store.get(name)) hash.update(chunk)
    return hash.digest('hex')
  },
  async syncFolder(home, directory) {
    const { store, neighbours } = node
    const log = { info() {}, warn() {}, error: console.error }
    sync = await startSync({
      store,
      neighbours,
      home: homeAt(home),
      key: randomBytes(32),
      log,
    })
    await sync.api.add(directory, {})
  },
  folderStatus: async () => (await sync.api.status({}))[0],
  /** Dials each address from an ordinary libp2p node that is no member. */
  async dialAsStranger(addresses) {
    const link = secureLink()
    const stranger = await createLibp2p({
      ...link,
      transports: [...link.transports, circuitRelayTransport()],
      services: { identify: identify() },
    })
    const outcomes = []
    for (const address of addresses) {
      outcomes.push(
        await stranger.dial(multiaddr(address)).then(
          () => 'connected',
          () => 'refused',
        ),
      )
    }
    await stranger.stop()
    return outcomes
  },
}

process.on('disconnect', () => process.exit())
process.on('message', async ({ id, method, args }) => {
  try {
    process.send({ id, value: await methods[method](...args) })
  } catch ({ name, message }) {
    process.send({ id, error: { name, message } })
  }
})
