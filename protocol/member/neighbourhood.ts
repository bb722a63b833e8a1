import { type MemberEntry, missingPeers, termOf } from '../configuration.ts'
import type { Identity } from '../environment.ts'
import type { Chain } from '../fleet/chain.ts'
import type { Neighbour, NeighbourHandler, Neighbours } from '../neighbours.ts'
import type { Links } from '../rpc/links.ts'
import { RefusalReason } from '../schema/index.ts'
import type { Scheduler } from '../traffic/scheduler.ts'
import type { Transfer } from '../traffic/transfer.ts'
import type { Answer, Direction, NeighbourKind, Question } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'
import type { Presence } from './presence.ts'

interface NeighbourhoodInit {
  identity: Identity
  chain: Chain
  links: Links
  scheduler: Scheduler
  presence: Presence
}

/** A node that runs no sync has no folders. If it starts one, it tells the others. */
const WITHOUT_SYNC: { [K in NeighbourKind]?: NeighbourHandler<K> } = {
  offers: () => ({ pages: [] }),
  news: () => ({}),
}

/** Lends the member's links to what runs beside the store, so that it shares their limits and their checks. */
export class Neighbourhood implements Neighbours {
  readonly #handlers = new Map<NeighbourKind, unknown>()

  constructor(private readonly init: NeighbourhoodInit) {}

  get storeId(): string {
    return this.init.chain.configuration.storeId
  }

  get identity(): Identity {
    return this.init.identity
  }

  get self(): MemberEntry | undefined {
    return this.init.chain.configuration.members.find(({ id }) => id === this.identity.id)
  }

  get all(): Neighbour[] {
    const others = this.init.chain.configuration.members.filter(({ id }) => id !== this.identity.id)
    return this.self ? others.map((member) => this.#neighbourOf(member)) : []
  }

  get sentBytes(): number {
    return this.init.scheduler.sentBytes
  }

  get hasWriteQuorum(): boolean {
    return missingPeers(this.init.chain.configuration) === 0 && this.init.presence.hasWriteQuorum
  }

  heartbeatOf(memberId: string) {
    return this.init.presence.answerOf(memberId)
  }

  async ask<K extends NeighbourKind>(memberId: string, kind: K, question: Question<K>, transfer?: Transfer) {
    const link = this.init.links.to(memberId)
    if (!link) throw new Refusal(RefusalReason.NOT_ALLOWED, 'it is no longer a member')
    return link.ask(kind, question, termOf(this.init.chain.configuration), transfer)
  }

  paceOf(memberId: string, direction: Direction) {
    const link = this.init.links.to(memberId)
    return {
      pieceBytes: link?.pieceBytes(direction) ?? 0,
      batchBytes: link?.batchBytes(direction) ?? 0,
      roundTripMs: link?.roundTripMs ?? Infinity,
    }
  }

  serve<K extends NeighbourKind>(kind: K, handler: NeighbourHandler<K>): () => void {
    this.#handlers.set(kind, handler)
    return () => {
      if (this.#handlers.get(kind) === handler) this.#handlers.delete(kind)
    }
  }

  /** For the router, once it has admitted the request. */
  async answer<K extends NeighbourKind>(
    kind: K,
    question: Question<K>,
    sender: MemberEntry,
  ): Promise<Answer<K>> {
    const handler = (this.#handlers.get(kind) ?? WITHOUT_SYNC[kind]) as NeighbourHandler<K> | undefined
    if (!handler) throw new Refusal(RefusalReason.FAILED, 'it runs no folder sync')
    return handler(question, this.#neighbourOf(sender))
  }

  #neighbourOf({ id, name, role }: MemberEntry): Neighbour {
    const link = this.init.links.to(id)
    const isReachable = link?.lastHeardMs !== undefined && link.responsive
    return { id, name, role, isReachable, offers: (kind) => link?.offers(kind) ?? false }
  }
}
