import { setTimeout as sleep } from 'node:timers/promises'
import type { Connection } from '@libp2p/interface'
import { ignore } from '../../protocol/support/waiting.ts'
import type { AddressBook } from '../addresses/address-book.ts'
import { bestConnection, memberConnections } from '../addresses/connections.ts'
import { dropIfDead, watchForTraffic } from '../addresses/liveness.ts'
import type { Roster } from '../addresses/roster.ts'
import { type SearchComponents, search } from '../addresses/search.ts'

const DIRECT_RETRY_MS = 30_000
const QUIET_MS = 1000

/** Keeps each member on a live connection, and on a direct one where there can be one. */
export class Paths {
  readonly #directTriedMs = new Map<string, number>()
  readonly #seekingDirect = new Set<string>()
  readonly #retiring = new WeakSet<Connection>()

  constructor(
    private readonly components: SearchComponents,
    private readonly roster: Roster,
    private readonly book: AddressBook,
  ) {}

  /** A member that dials again has often moved, and requests on its old connection would wait in vain. */
  noteConnection(fresh: Connection): void {
    if (!this.roster.has(fresh.remotePeer.toString())) return
    for (const other of this.components.connectionManager.getConnections(fresh.remotePeer)) {
      if (other !== fresh) void dropIfDead(other)
    }
  }

  /** The member has a new address, which is worth a direct dial at once. */
  noteNews(memberId: string): void {
    this.#directTriedMs.delete(memberId)
  }

  /** This machine's addresses have changed. */
  noteMove(): void {
    this.#directTriedMs.clear()
    for (const connection of this.#connections()) void dropIfDead(connection)
  }

  preferDirect(): void {
    const best = memberConnections(this.components.connectionManager, this.roster)
    for (const connection of this.#connections().filter(({ direct }) => !direct)) {
      const memberId = connection.remotePeer.toString()
      if (best.get(memberId)?.direct) this.#retire(connection).catch(ignore)
      else void this.#seekDirect(memberId, connection)
    }
  }

  #connections(): Connection[] {
    return this.components.connectionManager
      .getConnections()
      .filter(({ remotePeer, limits }) => this.roster.has(remotePeer.toString()) && !limits)
  }

  async #seekDirect(memberId: string, { remotePeer }: Connection): Promise<void> {
    const sinceMs = performance.now() - (this.#directTriedMs.get(memberId) ?? -Infinity)
    if (sinceMs < DIRECT_RETRY_MS || this.#seekingDirect.has(memberId)) return
    this.#directTriedMs.set(memberId, performance.now())
    this.#seekingDirect.add(memberId)
    await search(remotePeer, this.components, this.book, { directOnly: true })
    this.#seekingDirect.delete(memberId)
  }

  /** Closes a relayed connection if it stays quiet for a moment, so that no transfer is cut. */
  async #retire(relayed: Connection): Promise<void> {
    if (this.#retiring.has(relayed)) return
    this.#retiring.add(relayed)
    const hasHeard = watchForTraffic(relayed)
    await sleep(QUIET_MS, undefined, { ref: false })
    this.#retiring.delete(relayed)
    if (hasHeard() || !bestConnection(this.components.connectionManager, relayed.remotePeer)?.direct) return
    relayed.abort(new Error('there is a direct connection now'))
  }
}
