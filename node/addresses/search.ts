import type { Connection, ConnectionGater, Libp2pEvents, PeerId, TypedEventTarget } from '@libp2p/interface'
import type { ConnectionManager, TransportManager } from '@libp2p/interface-internal'
import type { Multiaddr } from '@multiformats/multiaddr'
import { printable } from '../../protocol/names.ts'
import type { Reach } from '../api/network.ts'
import { assume, tryPatch } from '../os/fallbacks.ts'
import { type AddressBook, withoutPeerId } from './address-book.ts'
import { isUsable } from './connections.ts'

const SEARCH_MS = 10_000
/** How long one address has to itself, unless it fails sooner. */
const HEAD_START_MS = 200
const DIRECT_BEFORE_RELAYS = 3
const MAX_RELAYS = 3
const MAX_ATTEMPTS = 64
const NO_ANSWER = 'no answer'

const PROBLEMS: [RegExp, string][] = [
  [/ECONNREFUSED/, 'connection refused'],
  [/EHOSTUNREACH|EHOSTDOWN/, 'no such host is reachable'],
  [/ENETUNREACH/, 'no route to that network'],
  [/ENOTFOUND|EAI_AGAIN/, 'the name is not known'],
  [/UnexpectedPeer|does not match expected|dial self/, 'another node answered'],
  [/NO_RESERVATION|CONNECTION_FAILED/, 'the relay cannot reach it'],
  [/AbortError|TimeoutError|ETIMEDOUT/, NO_ANSWER],
]

export interface SearchComponents {
  connectionManager: ConnectionManager
  connectionGater: ConnectionGater
  transportManager: TransportManager
  events: TypedEventTarget<Libp2pEvents>
}

export interface SearchResult {
  connection?: Connection
  attempts: Reach['attempts']
}

/**
 * Dials a member at all its addresses, a moment apart, and at those that turn up meanwhile. libp2p's own
 * queue tries one at a time, for seconds each, and a laptop leaves many dead ones behind. Never rejects.
 */
export function search(
  peerId: PeerId,
  components: SearchComponents,
  book: AddressBook,
  { directOnly = false } = {},
): Promise<SearchResult> {
  if (book.closed.aborted) return Promise.resolve({ attempts: [] })
  const memberId = peerId.toString()
  const { promise, resolve } = Promise.withResolvers<SearchResult>()
  const attempts = new Map<string, Reach['attempts'][number]>()
  // Each dial has its own signal, because aborting it later would destroy the connection that the dial made.
  const underWay = new Set<AbortController>()
  let isOver = false
  let nextTurn: NodeJS.Timeout | undefined

  const candidates = (): (Multiaddr | PeerId)[] => {
    const addresses = book.addressesOf(memberId)
    const circuits = directOnly ? [] : book.circuitsTo(memberId).slice(0, MAX_RELAYS)
    const all = addresses.toSpliced(DIRECT_BEFORE_RELAYS, 0, ...circuits)
    // An application's node may have ways of its own to find a peer.
    return addresses.length > 0 || directOnly ? all : [...all, peerId]
  }

  const advance = () => {
    if (isOver) return
    clearTimeout(nextTurn)
    const target = candidates().find((candidate) => !attempts.has(String(candidate)))
    if (target && attempts.size < MAX_ATTEMPTS) {
      nextTurn = setTimeout(advance, HEAD_START_MS)
      void attempt(target)
    } else if (underWay.size === 0) {
      const waitMs = book.expectsNewsUntilMs - performance.now()
      if (waitMs > 0) nextTurn = setTimeout(advance, waitMs)
      else finish()
    }
  }

  const attempt = async (target: Multiaddr | PeerId) => {
    const outcome = { address: 'getComponents' in target ? withoutPeerId(target) : '', problem: NO_ANSWER }
    attempts.set(String(target), outcome)
    const controller = new AbortController()
    underWay.add(controller)
    try {
      offer(await dial(target, peerId, components, controller.signal))
      outcome.problem = 'the connection is of no use'
    } catch (error) {
      outcome.problem = explain(error)
    }
    underWay.delete(controller)
    if (underWay.size === 0 && isOver) cancel()
    advance()
  }

  const offer = (connection: Connection) => {
    const fits = connection.remotePeer.equals(peerId) && isUsable(connection)
    if (fits && (connection.direct || !directOnly)) finish(connection)
  }

  /** Dials under way go on: one may be direct, and cutting one short could break a stream opened on it. */
  const finish = (connection?: Connection) => {
    isOver = true
    clearTimeout(nextTurn)
    unsubscribe()
    components.events.removeEventListener('connection:open', onOpen)
    resolve({ connection, attempts: [...attempts.values()].filter(({ address }) => address !== '') })
    if (underWay.size === 0) cancel()
  }

  const cancel = () => {
    clearTimeout(deadline)
    book.closed.removeEventListener('abort', giveUp)
    for (const controller of underWay) controller.abort()
  }

  const giveUp = () => {
    finish()
    cancel()
  }

  // The member may dial in meanwhile, from an address that is new to the book.
  const onOpen = ({ detail }: CustomEvent<Connection>) => offer(detail)
  components.events.addEventListener('connection:open', onOpen)
  const unsubscribe = book.subscribe((id) => id === memberId && advance())
  book.closed.addEventListener('abort', giveUp)
  const deadline = setTimeout(giveUp, SEARCH_MS)
  advance()
  return promise
}

async function dial(
  target: Multiaddr | PeerId,
  peerId: PeerId,
  { connectionManager, connectionGater, transportManager }: SearchComponents,
  signal: AbortSignal,
): Promise<Connection> {
  // Only libp2p's dial queue resolves /dnsaddr, and looks up a bare peer id.
  if (!('getComponents' in target) || !canDialAtOnce(transportManager, target)) {
    return connectionManager.openConnection(target, { signal })
  }
  if ((await connectionGater.denyDialPeer?.(peerId)) || (await connectionGater.denyDialMultiaddr?.(target))) {
    throw new Error("this node's connection gater forbids it")
  }
  return transportManager.dial(target, { signal })
}

function canDialAtOnce(transportManager: TransportManager, address: Multiaddr): boolean {
  const transport = tryPatch('libp2p dialling', () => {
    assume(typeof transportManager.dial === 'function', 'the transport manager does not dial')
    return transportManager.dialTransportForMultiaddr(address)
  })
  return transport !== undefined
}

function explain(error: unknown): string {
  const { name, code, message } = Object(error)
  const known = PROBLEMS.find(([pattern]) => pattern.test(`${name} ${code} ${message}`))
  return known?.[1] ?? printable(String(message).slice(0, 200))
}
