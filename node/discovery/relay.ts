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
import { assume, noteFallback, type Patch } from '../os/fallbacks.ts'
import { type DiscoveryComponents, overriding } from './components.ts'

const NEVER = new Date(8.64e15)

/**
 * Both ends of libp2p's circuit relay, for members only and with no limit on data or time. Membership is
 * a standing reservation, so a member can be reached through any other to which it is directly connected.
 * Returns the function that stops it.
 */
export async function startRelay(node: DiscoveryComponents, roster: Roster): Promise<() => Promise<void>> {
  const stops = [
    await startEnd('relay server', startServer, node, roster),
    await startEnd('relay client', startClient, node, roster),
  ]
  return async () => {
    for (const stopEnd of stops.reverse()) await stopEnd()
  }
}

/** What starts one end. It adds to `undo` what takes each of its steps back. */
type EndStarter = (
  components: DiscoveryComponents,
  roster: Roster,
  undo: Undo[],
  node: DiscoveryComponents,
) => Promise<void>
type Undo = () => unknown

/** An end that cannot be set up, or cannot be kept from strangers, is left out. Direct connections do not need it. */
async function startEnd(patch: Patch, starter: EndStarter, node: DiscoveryComponents, roster: Roster) {
  const undo: Undo[] = []
  const stopEnd = async () => {
    for (const step of undo.splice(0).reverse()) await step()
  }
  const before = node.registrar.getProtocols()
  const guarded: string[] = []
  try {
    await starter(forMembersOnly(node, roster, guarded), roster, undo, node)
    const added = node.registrar
      .getProtocols()
      .filter((protocol) => isRelays(protocol) && !before.includes(protocol))
    const isGuarded = guarded.length > 0 && added.every((protocol) => guarded.includes(protocol))
    assume(isGuarded, 'it takes streams in a way that cannot be kept to members')
  } catch (error) {
    noteFallback(patch, error)
    await stopEnd().catch(ignore)
  }
  return stopEnd
}

function isRelays(protocol: string): boolean {
  return protocol.startsWith('/libp2p/circuit/')
}

const startServer: EndStarter = async (components, roster, undo, node) => {
  const server = circuitRelayServer({
    reservations: { applyDefaultLimit: false },
    maxInboundHopStreams: MAX_MEMBERS,
    maxOutboundStopStreams: MAX_MEMBERS,
  })(components)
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

  undo.push(() => stop(server))
  await start(server)
  followRoster()
  const isReserved = ({ id }: { id: string }) => server.reservations.has(peerIdFromString(id))
  assume(roster.members.every(isReserved), 'it does not keep the reservations that it is given')
  undo.push(roster.subscribe(followRoster))
}

const startClient: EndStarter = async (components, _roster, undo, node) => {
  const transport = circuitRelayTransport({ maxInboundStopStreams: MAX_MEMBERS })(components)
  undo.push(() => stop(transport))
  await start(transport)
  // Added by hand, or libp2p would insist on identify, which tells any stranger this node's addresses.
  node.transportManager.add(transport)
  undo.push(() => node.transportManager.remove(transport[Symbol.toStringTag]))
}

function standingReservation(): RelayReservation {
  const { signal } = new AbortController()
  setMaxListeners(0, signal)
  return { addr: multiaddr(), expiry: NEVER, signal: Object.assign(signal, { reset: ignore, clear: ignore }) }
}

/** `guarded` gets the protocols that are registered through the result. */
function forMembersOnly(node: DiscoveryComponents, roster: Roster, guarded: string[]): DiscoveryComponents {
  const isStranger = (peerId: PeerId) => !roster.has(peerId.toString())
  return overriding(node, {
    // The gater's hooks come too late: by then a stranger's message has been read, and acted on.
    registrar: overriding(node.registrar, {
      handle(protocol, handler, options) {
        guarded.push(protocol)
        return node.registrar.handle(
          protocol,
          (stream, connection) =>
            isStranger(connection.remotePeer) ? stream.abort(notAMember()) : handler(stream, connection),
          options,
        )
      },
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
