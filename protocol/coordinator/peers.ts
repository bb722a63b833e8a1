import type { CodeParameters } from '../api.ts'
import type { Clock } from '../environment.ts'
import { DamagedError, NotAllowedError, type StoreError, TooFewPeersError } from '../errors.ts'
import type { Answer, Kind, Question } from '../messages.ts'
import type { Refusal } from '../refusal.ts'
import { RefusalReason } from '../schema/index.ts'
import { defined } from '../support/defined.ts'
import type { Link } from './link.ts'
import { Poll } from './poll.ts'

export type Purpose = 'read' | 'write' | 'refresh'

/** The n peers, by slot. */
export class Peers {
  /** Every slot, this node's own first. */
  readonly slots: number[]
  readonly #links: Link[] = []

  constructor(
    readonly code: CodeParameters,
    links: readonly Link[],
    readonly ownSlot: number | undefined,
    private readonly clock: Clock,
  ) {
    for (const link of links) if (link.member.slot !== undefined) this.#links[link.member.slot] = link
    this.slots = Array.from({ length: code.n }, (_, index) => (index + (ownSlot ?? 0)) % code.n)
  }

  name(slot: number): string {
    return defined(this.#links[slot]).member.name
  }

  /** In the order of their slots. */
  names(slots: Iterable<number>): string[] {
    return [...slots].sort((a, b) => a - b).map((slot) => this.name(slot))
  }

  isResponsive(slot: number): boolean {
    return defined(this.#links[slot]).responsive
  }

  /** Every slot: this node's own, then those given, then the rest. */
  preferring(slots: Iterable<number>): number[] {
    const own = this.ownSlot === undefined ? [] : [this.ownSlot]
    return [
      ...new Set([...own, ...slots, ...this.slots.filter((slot) => this.isResponsive(slot)), ...this.slots]),
    ]
  }

  ask<K extends Kind>(slot: number, kind: K, question: Question<K>): Promise<Answer<K>> {
    return defined(this.#links[slot]).ask(kind, question)
  }

  /** A poll that has asked nobody yet. */
  poll<K extends Kind>(kind: K, question: Question<K>, slots = this.slots): Poll<Answer<K>> {
    return new Poll(slots, (slot) => this.ask(slot, kind, question), this.clock)
  }

  needed(purpose: Purpose): number {
    const { r, w, n } = this.code
    return { read: r, write: Math.max(r, w), refresh: n }[purpose]
  }

  /** Asks everyone, and waits for enough answers. */
  async quorum<K extends Kind>(kind: K, question: Question<K>, purpose: Purpose, signal?: AbortSignal) {
    const poll = this.poll(kind, question).askAll()
    if (!(await poll.atLeast(this.needed(purpose), signal))) throw this.shortage(poll.refusals, purpose)
    return poll
  }

  /** The error for an operation that these refusals left with too few peers. */
  shortage(refusals: ReadonlyMap<number, Refusal>, purpose: Purpose): StoreError {
    const { n } = this.code
    const slotsWith = (...reasons: RefusalReason[]) =>
      [...refusals].flatMap(([slot, { reason }]) => (reasons.includes(reason) ? [slot] : []))
    const away = slotsWith(RefusalReason.AWAY)
    const others = [...refusals].filter(([slot]) => !away.includes(slot)).sort(([a], [b]) => a - b)
    const message = [
      `${n - refusals.size} of ${n} peers ${others.length > 0 ? 'able' : 'reachable'}, ${this.needed(purpose)} needed to ${purpose}`,
      ...(away.length > 0 ? [`away: ${this.names(away).join(', ')}`] : []),
      ...others.map(([slot, refusal]) => `${this.name(slot)}: ${refusal.message}`),
    ].join('; ')

    const canSpare = n - this.needed(purpose)
    if (slotsWith(RefusalReason.NOT_ALLOWED, RefusalReason.OTHER_EPOCH).length > canSpare)
      return new NotAllowedError(message)
    if (slotsWith(RefusalReason.DAMAGED).length > n - this.code.r) return new DamagedError(message)
    return new TooFewPeersError(message, this.names(refusals.keys()))
  }
}
