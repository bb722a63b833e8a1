import { setMaxListeners } from 'node:events'
import { circuitRelayServer, circuitRelayTransport, type RelayReservation } from '@libp2p/circuit-relay-v2'
import { type PeerId, start, stop } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { multiaddr } from '@multiformats/multiaddr'
import { MAX_MEMBERS } from '../../protocol/limits.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { notAMember } from '../../protocol/wire/admission.ts'
import { bestConnection } from '../addresses/connections.ts'
import { carriesCircuits } from '../addresses/liveness.ts'
import type { Roster } from '../addresses/roster.ts'
import { type DiscoveryComponents, overriding } from './components.ts'

const NEVER = new Date(8.64e15)

/**
 * Both ends of libp2p's circuit relay, for members only and with no limit on data or time. Membership is
 * a standing reservation, so a member can be reached through any other to which it is directly connected.
 * Returns the function that stops it.
 */
export async function startRelay(node: DiscoveryComponents, roster: Roster): Promise<() => Promise<void>> {
  const components = forMembersOnly(node, roster)
  const server = circuitRelayServer({
    reservations: { applyDefaultLimit: false },
    maxInboundHopStreams: MAX_MEMBERS,
    maxOutboundStopStreams: MAX_MEMBERS,
  })(components)
  const transport = circuitRelayTransport({ maxInboundStopStreams: MAX_MEMBERS })(components)

  const followRoster = () => {
    for (const peerId of [...server.reservations.keys()]) {
      if (roster.has(peerId.toString())) continue
      server.reservations.delete(peerId)
      const connections = node.connectionManager.getConnections(peerId)
      for (const connection of connections.filter(carriesCircuits)) connection.abort(notAMember())
    }
    for (const peerId of roster.members.map(({ id }) => peerIdFromString(id))) {
      if (!server.reservations.has(peerId)) server.reservations.set(peerId, standingReservation())
    }
  }

  await start(server, transport)
  // Added by hand, or libp2p would insist on identify, which tells any stranger this node's addresses.
  node.transportManager.add(transport)
  followRoster()
  const unsubscribe = roster.subscribe(followRoster)
  return async () => {
    unsubscribe()
    await node.transportManager.remove(transport[Symbol.toStringTag])
    await stop(server, transport)
  }
}

function standingReservation(): RelayReservation {
  const { signal } = new AbortController()
  setMaxListeners(0, signal)
  return { addr: multiaddr(), expiry: NEVER, signal: Object.assign(signal, { reset: ignore, clear: ignore }) }
}

function forMembersOnly(node: DiscoveryComponents, roster: Roster): DiscoveryComponents {
  const isStranger = (peerId: PeerId) => !roster.has(peerId.toString())
  return overriding(node, {
    // The gater's hooks come too late: by then a stranger's message has been read, and acted on.
    registrar: overriding(node.registrar, {
      handle: (protocol, handler, options) =>
        node.registrar.handle(
          protocol,
          (stream, connection) =>
            isStranger(connection.remotePeer) ? stream.abort(notAMember()) : handler(stream, connection),
          options,
        ),
    }),
    connectionGater: { denyInboundRelayedConnection: (_, source) => isStranger(source) },
    // The library takes the oldest connection, which may be dead, or relayed itself.
    connectionManager: overriding(node.connectionManager, {
      getConnections(peerId) {
        const connection = peerId && bestConnection(node.connectionManager, peerId)
        return connection?.direct ? [connection] : []
      },
    }),
    // The library would ask for a reservation at every circuit that comes in, and keep a listener for each.
    transportManager: overriding(node.transportManager, { listen: async () => {} }),
  })
}
