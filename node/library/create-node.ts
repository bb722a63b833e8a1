import '../os/shim.ts'
import type { Libp2p, PrivateKey } from '@libp2p/interface'
import { createLibp2p } from 'libp2p'
import type { RateLimits, Store } from '../../protocol/api.ts'
import { MAX_MEMBERS } from '../../protocol/limits.ts'
import { quoted } from '../../protocol/names.ts'
import type { Neighbours } from '../../protocol/neighbours.ts'
import { parseAddress, withoutPeerId } from '../addresses/address-book.ts'
import type { NetworkApi } from '../api/network.ts'
import { dedicate } from '../discovery/discovery.ts'
import { listenFailure } from '../home/listen-address.ts'
import { secureLink } from '../transport/secure-link.ts'
import { type RwmeshComponents, type RwmeshInit, rwmesh, type StoreService } from './service.ts'

export interface NodeInit extends RwmeshInit {
  /** The member's lasting Ed25519 identity. */
  privateKey: PrivateKey
  /** TCP multiaddrs, such as `/ip4/127.0.0.1/tcp/0`. A client that only dials needs none. */
  listen: readonly string[]
  /** Further addresses at which members can reach it, such as a port that a router forwards. */
  announce?: readonly string[]
}

export interface RwmeshNode {
  store: Store
  neighbours: Neighbours
  libp2p: Libp2p
  network: NetworkApi
  /** Where it can be dialled now, with the ports that the system chose. */
  readonly addresses: string[]
  /** Takes effect at once, also on transfers under way. A limit that is left out stays as it is. */
  setLimits(limits: RateLimits): void
  stop(): Promise<void>
}

/**
 * A ready-made member: libp2p over TCP, Noise and yamux, with the store. Resolves once it serves.
 * Unless it listens on loopback alone, it looks for the other members, and relays for them.
 */
export async function createNode(init: NodeInit): Promise<RwmeshNode> {
  return assembleNode(init, rwmesh(init))
}

export async function assembleNode(
  { privateKey, listen, announce = [] }: NodeInit,
  service: (components: RwmeshComponents) => StoreService,
): Promise<RwmeshNode> {
  const checked = (addresses: readonly string[]) =>
    addresses.map((address) => parseAddress(address).toString())
  const libp2p = await createLibp2p({
    start: false,
    privateKey,
    addresses: { listen: checked(listen), appendAnnounce: checked(announce) },
    ...secureLink(),
    // It would abort a busy connection after one late ping. The store judges by progress instead.
    connectionMonitor: { enabled: false },
    // A local mesh, or an office behind one address, dials from a single host.
    connectionManager: {
      inboundConnectionThreshold: MAX_MEMBERS,
      maxIncomingPendingConnections: 256,
      maxConnections: 2 * MAX_MEMBERS,
    },
    services: { store: (components: RwmeshComponents) => service(dedicate(components)) },
  })
  try {
    await libp2p.start()
  } catch (error) {
    throw explainListenFailure(error, listen)
  }
  const { store } = libp2p.services
  await store.ready()
  return {
    store,
    neighbours: store.neighbours,
    libp2p,
    network: store.network,
    get addresses() {
      return libp2p.getMultiaddrs().map(withoutPeerId)
    },
    setLimits: (limits) => store.setLimits(limits),
    stop: async () => libp2p.stop(),
  }
}

/** libp2p reports a failure to listen in a page of text, with stack traces. */
function explainListenFailure(error: unknown, listen: readonly string[]): unknown {
  const { name, message } = error as Error
  if (!/^UnsupportedListenAddress(es)?Error$/.test(name)) return error
  const address = quoted(listen.find((candidate) => message.includes(`${candidate}: `)) ?? listen.join(', '))
  return listenFailure(address, error as Error, 'it is not a TCP address, such as /ip4/127.0.0.1/tcp/4701')
}
