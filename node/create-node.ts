import './shim.ts'
import { noise } from '@chainsafe/libp2p-noise'
import type { Libp2p, PrivateKey } from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { createLibp2p } from 'libp2p'
import type { Store } from '../protocol/api.ts'
import { InvalidInputError } from '../protocol/errors.ts'
import { MAX_BYTES_IN_FLIGHT, MAX_MEMBERS } from '../protocol/limits.ts'
import { quoted } from '../protocol/names.ts'
import { AddressInUseError } from './errors.ts'
import { type RwmeshInit, rwmesh } from './service.ts'
import { parseAddress, withoutPeerId } from './transport/address-book.ts'

export interface NodeInit extends RwmeshInit {
  /** The member's lasting Ed25519 identity. */
  privateKey: PrivateKey
  /** TCP multiaddrs, such as `/ip4/127.0.0.1/tcp/0`. A client that only dials needs none. */
  listen: readonly string[]
}

export interface RwmeshNode {
  store: Store
  libp2p: Libp2p
  /** As bound, with the ports that the system chose. */
  addresses: string[]
  stop(): Promise<void>
}

/** A ready-made member: libp2p over TCP, Noise and yamux, with the store. Resolves once it serves. */
export async function createNode({ privateKey, listen, ...init }: NodeInit): Promise<RwmeshNode> {
  const libp2p = await createLibp2p({
    start: false,
    privateKey,
    addresses: { listen: listen.map((address) => parseAddress(address).toString()) },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    // The window must stay below the read buffer.
    streamMuxers: [yamux({ streamOptions: { maxStreamWindowSize: MAX_BYTES_IN_FLIGHT } })],
    // It would abort a busy connection after one late ping. The store judges by progress instead.
    connectionMonitor: { enabled: false },
    // A local mesh, or an office behind one address, dials from a single host.
    connectionManager: {
      inboundConnectionThreshold: MAX_MEMBERS,
      maxIncomingPendingConnections: 256,
      maxConnections: 2 * MAX_MEMBERS,
    },
    services: { store: rwmesh(init) },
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
    libp2p,
    addresses: libp2p.getMultiaddrs().map(withoutPeerId),
    stop: async () => libp2p.stop(),
  }
}

/** libp2p reports a failure to listen in a page of text, with stack traces. */
function explainListenFailure(error: unknown, listen: readonly string[]): unknown {
  const { name, message } = error as Error
  if (!/^UnsupportedListenAddress(es)?Error$/.test(name)) return error
  const address = quoted(listen.find((candidate) => message.includes(`${candidate}: `)) ?? listen.join(', '))
  if (message.includes('EADDRINUSE')) {
    return new AddressInUseError(
      `cannot listen on ${address}: the port is in use; stop what uses it, or choose another`,
    )
  }
  const reason = message.includes('EADDRNOTAVAIL')
    ? 'this machine has no such address'
    : message.includes('EACCES')
      ? 'permission denied'
      : 'it is not a TCP address, such as /ip4/127.0.0.1/tcp/4701'
  return new InvalidInputError(`cannot listen on ${address}: ${reason}`, { cause: error })
}
