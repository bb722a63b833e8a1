import type { Connection, PeerId } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import type { AddressBook } from '../addresses/address-book.ts'
import { bestConnection, isUsable } from '../addresses/connections.ts'
import { carriesCircuits, dropIfDead } from '../addresses/liveness.ts'
import { type SearchComponents, search } from '../addresses/search.ts'

/** Keeps a stream of operations from dialling a member that is away for each of them. */
const REDIAL_PAUSE_MS = 500

/** Finds or makes a connection to one member. It never gives up for good: any request may dial again. */
export class Dialer {
  readonly #peerId: PeerId
  #dialling: Promise<Connection> | undefined
  #failedMs = -Infinity
  /** Kept while it lasts. Two nodes may have the member's identity, and all streams must lead to the same one. */
  #chosen: Connection | undefined

  constructor(
    memberId: string,
    private readonly components: SearchComponents,
    private readonly book: AddressBook,
  ) {
    this.#peerId = peerIdFromString(memberId)
  }

  get hasDirect(): boolean {
    return bestConnection(this.components.connectionManager, this.#peerId)?.direct === true
  }

  async connect(): Promise<Connection> {
    if (!this.#chosen?.direct || !isUsable(this.#chosen))
      this.#chosen = bestConnection(this.components.connectionManager, this.#peerId)
    if (this.#chosen) return this.#chosen
    if (performance.now() - this.#failedMs < REDIAL_PAUSE_MS) throw new Error('it was just dialled in vain')
    this.#dialling ??= this.#dial().finally(() => {
      this.#dialling = undefined
    })
    return this.#dialling
  }

  /** Chooses the next of the member's direct connections. False if there is no other. */
  turnToOther(): boolean {
    const direct = this.components.connectionManager
      .getConnections(this.#peerId)
      .filter((connection) => connection.direct && isUsable(connection))
    const next = direct[((this.#chosen ? direct.indexOf(this.#chosen) : -1) + 1) % direct.length]
    if (!next || next === this.#chosen) return false
    this.#chosen = next
    return true
  }

  /** After a sleep, a connection can look open and lead nowhere. */
  hangUp(): void {
    this.#chosen = undefined
    for (const connection of this.components.connectionManager.getConnections(this.#peerId)) {
      // A relay seems silent while its pings queue behind what it carries for others.
      if (carriesCircuits(connection)) void dropIfDead(connection)
      else connection.abort(new Error('the member stopped answering'))
    }
  }

  async #dial(): Promise<Connection> {
    const { connection } = await search(this.#peerId, this.components, this.book)
    this.#chosen = connection
    if (connection) return connection
    this.#failedMs = performance.now()
    throw new Error('it answers at none of its addresses')
  }
}
