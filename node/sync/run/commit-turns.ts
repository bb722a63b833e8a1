import { hash } from 'node:crypto'
import { isWithin } from '../../../protocol/names.ts'
import type { FolderContext } from '../context.ts'
import type { Colleague, OfferFollower } from '../direct/offer-follower.ts'
import * as limits from '../limits.ts'
import { childOf } from '../plan/names.ts'
import type { Held } from '../plan/replica.ts'
import { idOf } from '../plan/vectors.ts'

type Candidate = Pick<Colleague, 'name' | 'slowUplink'>

/**
 * Decides when this member commits an edit that others may commit too. Safety does not depend on it: the store's
 * compare-and-swap lets only one through. It spares the others the upload, and a slow uplink the coded bytes.
 */
export class CommitTurns {
  /** When a waiting commit is next to be looked at, by `clock.elapsed()`. */
  dueMs = Infinity
  #hurries = 0
  /** For each path that waits: since when, without a new version in the store. */
  readonly #sinceMs = new Map<string, number>()
  #lastStoredMs = -Infinity

  constructor(private readonly context: FolderContext & { offers: OfferFollower }) {
    const { trees, offers, clock } = context
    trees.onChange((path, side) => {
      if (side === 'stored' && this.#sinceMs.delete(path)) this.#lastStoredMs = clock.elapsed()
    })
    offers.onColleagues = () => this.wake()
  }

  get isHurried(): boolean {
    return this.#hurries > 0
  }

  /** Until the result is called, this member commits all that it holds, and waits for nobody. */
  hurry(): () => void {
    this.#hurries++
    this.wake()
    return () => void this.#hurries--
  }

  wake(): void {
    this.dueMs = -Infinity
    this.context.wakeUp.notify()
  }

  /** Gives true once for each time that the waiting commits are due. */
  isDue(): boolean {
    if (this.context.clock.elapsed() < this.dueMs) return false
    this.dueMs = Infinity
    return true
  }

  forget(path: string): void {
    this.#sinceMs.delete(path)
  }

  /** Whether a colleague has a better uplink than this member has turned out to have. */
  get hasFasterColleague(): boolean {
    const ownRate = this.context.direct?.uplink.slowRate ?? Infinity
    const { colleagues } = this.context.offers
    return (
      !this.isHurried &&
      colleagues.some(({ commits, slowUplink = Infinity }) => commits && slowUplink > ownRate)
    )
  }

  /** A large write shows how fast the uplink is. Call the result when it has ended. */
  noteWrite(size: number): (() => void) | undefined {
    return size >= limits.HANDOVER_BYTES ? this.context.direct?.uplink.noteWrite() : undefined
  }

  mustWait(path: string, edit: Held): boolean {
    const { clock, offers, prefix } = this.context
    const colleagues = offers.colleagues.filter((each) => isWithin(each.prefix, childOf(prefix, path)))
    if (this.isHurried || colleagues.length === 0) return false
    const nowMs = clock.elapsed()
    const sinceMs = this.#sinceMs.get(path) ?? nowMs
    this.#sinceMs.set(path, sinceMs)
    const isOthersTurn = this.#isOthersTurn(edit, colleagues, nowMs - sinceMs)
    if (!isOthersTurn && !this.#givesWay(edit, colleagues, nowMs - sinceMs)) return false
    // However many wait, going through them takes a small share of the time.
    const restMs = Math.max(isOthersTurn ? limits.PROBE_MS : limits.GIVE_WAY_MS / 2, this.#sinceMs.size / 10)
    this.dueMs = Math.min(this.dueMs, nowMs + restMs)
    return true
  }

  #isOthersTurn(edit: Held, colleagues: Colleague[], waitedMs: number): boolean {
    const { clock, trees, direct } = this.context
    const nowMs = clock.elapsed()
    const patienceMs = limits.TURN_WAIT_MS + (edit.entry?.size ?? 0) / limits.TURN_BYTES_PER_MS
    const isBacklogMoving = nowMs - this.#lastStoredMs < limits.TURN_WAIT_MS
    if (waitedMs > patienceMs + (isBacklogMoving ? limits.MAX_BACKLOG_WAIT_MS : 0)) return false
    const self = { name: trees.author, slowUplink: direct?.uplink.slowRate }
    const mayBeFetching =
      Math.min(waitedMs, nowMs - (direct?.content.lastServedMs ?? 0)) < limits.HANDOVER_WAIT_MS
    return colleagues.some((each) => {
      const isAwaited = mayBeFetching && (each.slowUplink ?? Infinity) > (self.slowUplink ?? Infinity)
      return each.commits && (isAwaited || (edit.with?.includes(each.name) && goesBefore(each, self, edit)))
    })
  }

  /** Coding takes more of the link and of the processor than a copy does, so colleagues get their copies first. */
  #givesWay({ entry, with: holders = [] }: Held, colleagues: Colleague[], waitedMs: number): boolean {
    const { clock, trees, direct } = this.context
    const isLarge = (entry?.size ?? 0) >= limits.HANDOVER_BYTES
    if (!direct || waitedMs > limits.MAX_GIVE_WAY_MS) return false
    if (!isLarge && trees.commits.unstored.size <= limits.BURST_EDITS) return false
    if (isLarge) direct.uplink.watch()
    const isWanted = colleagues.some(({ name }) => !holders.includes(name))
    const idleMs = clock.elapsed() - direct.content.lastServedMs
    return (isWanted ? Math.min(waitedMs, idleMs) : idleMs) < limits.GIVE_WAY_MS
  }
}

/** The faster uplink goes first, then the author. The others share the edits out among them. */
function goesBefore(a: Candidate, b: Candidate, edit: Held): boolean {
  const [rateA = Infinity, rateB = Infinity] = [a.slowUplink, b.slowUplink]
  if (rateA !== rateB) return rateA > rateB
  if (a.name === edit.author || b.name === edit.author) return a.name === edit.author
  const lotOf = ({ name }: Candidate) => hash('sha256', `${idOf(edit)} ${edit.entry?.hash} ${name}`)
  return lotOf(a) < lotOf(b)
}
