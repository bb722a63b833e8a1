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
  /** When a colleague last told of a path that waits, as it does once it has the edit. */
  #lastSpreadMs = -Infinity
  /** Until then, all that waits is giving way, and need not be looked at while colleagues are busy. */
  #givingWayUntilMs = Infinity

  constructor(private readonly context: FolderContext & { offers: OfferFollower }) {
    const { trees, offers, clock } = context
    trees.onChange((path, side) => {
      if (side === 'stored' && this.#sinceMs.delete(path)) this.#lastStoredMs = clock.elapsed()
      if (side === 'offers' && this.#sinceMs.has(path)) this.#lastSpreadMs = clock.elapsed()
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
    this.dueMs = this.#givingWayUntilMs = -Infinity
    this.context.wakeUp.notify()
  }

  /** Gives true once for each time that the waiting commits are due. */
  isDue(): boolean {
    const nowMs = this.context.clock.elapsed()
    if (nowMs < this.dueMs) return false
    if (nowMs < this.#givingWayUntilMs && this.#idleMs < limits.GIVE_WAY_MS) {
      this.dueMs = nowMs + limits.GIVE_WAY_MS / 2
      return false
    }
    this.dueMs = this.#givingWayUntilMs = Infinity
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
    const name = childOf(prefix, path)
    const colleagues = offers.colleagues.filter((each) => isWithin(each.prefix, name))
    if (this.isHurried || colleagues.length === 0) return false
    const nowMs = clock.elapsed()
    const sinceMs = this.#sinceMs.get(path) ?? nowMs
    this.#sinceMs.set(path, sinceMs)
    const isOthersTurn = this.#isOthersTurn(edit, colleagues, nowMs - sinceMs)
    if (!isOthersTurn && !this.#givesWay(edit, colleagues, nowMs - sinceMs)) return false
    // However many wait, going through them takes a small share of the time.
    const restMs = Math.max(isOthersTurn ? limits.PROBE_MS : limits.GIVE_WAY_MS / 2, this.#sinceMs.size / 4)
    this.dueMs = Math.min(this.dueMs, nowMs + restMs)
    // A large edit is looked at all the same, which keeps the uplink watched.
    const isSteady = this.#isBulk(edit) && (edit.entry?.size ?? 0) < limits.HANDOVER_BYTES
    const untilMs = isSteady ? Math.max(nowMs + restMs, sinceMs + limits.MAX_GIVE_WAY_MS) : nowMs + restMs
    this.#givingWayUntilMs = Math.min(this.#givingWayUntilMs, untilMs)
    return true
  }

  #isOthersTurn(edit: Held, colleagues: Colleague[], waitedMs: number): boolean {
    const { clock, trees, direct } = this.context
    const nowMs = clock.elapsed()
    // The member whose turn it is may give way first.
    const givingWayMs = this.#isBulk(edit) ? limits.MAX_GIVE_WAY_MS : 0
    const patienceMs = givingWayMs + limits.TURN_WAIT_MS + (edit.entry?.size ?? 0) / limits.TURN_BYTES_PER_MS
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
  #givesWay(edit: Held, colleagues: Colleague[], waitedMs: number): boolean {
    const { direct } = this.context
    const size = edit.entry?.size ?? 0
    if (!direct || waitedMs > limits.MAX_GIVE_WAY_MS || !this.#isBulk(edit)) return false
    if (size >= limits.HANDOVER_BYTES) direct.uplink.watch()
    const idleMs = this.#idleMs
    if (colleagues.every(({ name }) => edit.with?.includes(name))) return idleMs < limits.GIVE_WAY_MS
    // Colleagues also fetch from each other, which shows here only when they have finished.
    return Math.min(waitedMs, idleMs) < limits.SPREAD_WAIT_MS + size / limits.SPREAD_BYTES_PER_MS
  }

  /** Since a colleague was last seen to fetch. */
  get #idleMs(): number {
    const { clock, direct } = this.context
    return clock.elapsed() - Math.max(direct?.content.lastServedMs ?? -Infinity, this.#lastSpreadMs)
  }

  #isBulk({ entry }: Held): boolean {
    return (
      (entry?.size ?? 0) >= limits.HANDOVER_BYTES ||
      this.context.trees.byStatus.get('upload').size > limits.BURST_EDITS
    )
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
