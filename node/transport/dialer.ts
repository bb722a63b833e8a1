import type { Connection, Libp2pEvents, PeerId, TypedEventTarget } from '@libp2p/interface'
import type { ConnectionManager } from '@libp2p/interface-internal'
import { peerIdFromString } from '@libp2p/peer-id'
import { ignore } from '../../protocol/support/waiting.ts'
import type { AddressBook } from './address-book.ts'

const DIAL_TIMEOUT_MS = 10_000
/** Keeps a stream of operations from dialling a member that is away for each of them. */
const REDIAL_PAUSE_MS = 500

export interface DialerComponents {
  connectionManager: ConnectionManager
  events: TypedEventTarget<Libp2pEvents>
}

/** Finds or makes a connection to one member. It never gives up for good: any request may dial again. */
export class Dialer {
  readonly #peerId: PeerId
  #dialling: Promise<Connection> | undefined
  #failedMs = -Infinity

  constructor(
    private readonly memberId: string,
    private readonly components: DialerComponents,
    private readonly book: AddressBook,
  ) {
    this.#peerId = peerIdFromString(memberId)
  }

  async connect(): Promise<Connection> {
    const open = this.#newestConnection()
    if (open) return open
    if (performance.now() - this.#failedMs < REDIAL_PAUSE_MS) throw new Error('it was just dialled in vain')
    this.#dialling ??= this.#dial().finally(() => {
      this.#dialling = undefined
    })
    return this.#dialling
  }

  /** After a sleep, a connection can look open and lead nowhere. */
  hangUp(): void {
    for (const connection of this.components.connectionManager.getConnections(this.#peerId)) {
      connection.abort(new Error('the member stopped answering'))
    }
  }

  #newestConnection(): Connection | undefined {
    return this.components.connectionManager
      .getConnections(this.#peerId)
      .filter(({ status, limits }) => status === 'open' && !limits)
      .sort((a, b) => b.timeline.open - a.timeline.open)[0]
  }

  /** The member may dial in meanwhile, from an address that is new to the book. */
  async #dial(): Promise<Connection> {
    const { connectionManager, events } = this.components
    const { promise, resolve, reject } = Promise.withResolvers<Connection>()
    const onOpen = ({ detail }: CustomEvent<Connection>) => {
      if (detail.remotePeer.equals(this.#peerId) && !detail.limits) resolve(detail)
    }
    const addresses = this.book.addressesOf(this.memberId)
    events.addEventListener('connection:open', onOpen)
    connectionManager
      .openConnection(addresses.length > 0 ? addresses : this.#peerId, {
        signal: AbortSignal.timeout(DIAL_TIMEOUT_MS),
      })
      .then(
        (connection) =>
          connection.remotePeer.equals(this.#peerId)
            ? resolve(connection)
            : reject(new Error('another node answered')),
        reject,
      )
      .catch(ignore)
    try {
      return await promise
    } catch (error) {
      this.#failedMs = performance.now()
      throw error
    } finally {
      events.removeEventListener('connection:open', onOpen)
    }
  }
}
