import type { Clock } from '../../../protocol/environment.ts'
import {
  BusyError,
  NotFoundError,
  OutcomeUnknownError,
  StoreError,
  TooFewPeersError,
  VersionConflictError,
} from '../../../protocol/errors.ts'
import { parentOf } from '../../../protocol/names.ts'
import { Multimap } from '../../../protocol/support/multimap.ts'
import { StaleError } from '../errors.ts'
import { MAX_QUIET_WAIT_MS, MAX_RETRY_MS, MIN_RETRY_MS } from '../limits.ts'
import { ancestorsOf } from './names.ts'
import { PathQueue } from './path-queue.ts'
import type { Trees } from './trees.ts'

/** However many paths are postponed, they are gone through at most this often. */
const TICK_MS = 20
/** Races and absences, which are expected to pass. One that keeps coming back is reported all the same. */
const PASSING = [StaleError, VersionConflictError, NotFoundError, OutcomeUnknownError, BusyError]
const MAX_PASSING_FAILURES = 5

type Failure = { count: number; error: unknown }
/** What a path can wait for: a change at or under another path, enough peers, the rest of the news, or its turn to be committed. */
export type Obstacle = { path: string } | 'peers' | 'news' | 'turn'

export function isLasting(failure: Failure | undefined): boolean {
  if (!failure || failure.error instanceof TooFewPeersError) return false
  return failure.count >= MAX_PASSING_FAILURES || !PASSING.some((kind) => failure.error instanceof kind)
}

/** No path begins with a slash. */
const keyOf = (obstacle: Obstacle) => (typeof obstacle === 'string' ? `/${obstacle}` : obstacle.path)

/** Which paths to plan next: those that changed, once they have settled or what they wait for has come. */
export class WorkQueue {
  /** Paths that sync cannot deal with, and why. */
  readonly skips = new Map<string, string>()
  /** Paths whose last step failed. They are tried again, ever more seldom. */
  readonly failures = new Map<string, Failure>()
  /** When `take` may next have something, by `clock.elapsed()`. */
  nextDueMs = Infinity
  readonly #ready = new PathQueue()
  readonly #postponed = new Map<string, { dueMs: number; sinceMs: number }>()
  readonly #waiters = new Multimap()

  constructor(private readonly clock: Clock) {}

  get hasReady(): boolean {
    return this.#ready.size > 0
  }

  get postponedCount(): number {
    return this.#postponed.size
  }

  /** Something changed at the path, which bears on its folders, and on whatever waits for any of them. */
  touch(path: string): void {
    for (let at = path; at !== ''; at = parentOf(at)) {
      this.#ready.add(at)
      this.release({ path: at })
    }
  }

  /** Sets the path aside until the obstacle is released. */
  park(path: string, obstacle: Obstacle): void {
    this.#waiters.add(keyOf(obstacle), path)
  }

  release(obstacle: Obstacle): void {
    for (const path of this.#waiters.get(keyOf(obstacle))) {
      this.#waiters.delete(keyOf(obstacle), path)
      this.#ready.add(path)
    }
  }

  /** Whether sync has given up on the path for now, so that it is listed as skipped and not as waiting. */
  isSkipped(path: string, trees: Trees): boolean {
    if (this.skips.has(path) || isLasting(this.failures.get(path))) return true
    // A blocked folder is itself skipped, so without any skips there is no need to look.
    return this.skips.size > 0 && ancestorsOf(path).some((folder) => trees.local.get(folder)?.blocked)
  }

  isPostponed(path: string): boolean {
    return this.#postponed.has(path)
  }

  /** Each call puts the path off anew, but not for ever. */
  postpone(path: string, ms: number, maxMs = MAX_QUIET_WAIT_MS): void {
    const now = this.clock.elapsed()
    const sinceMs = this.#postponed.get(path)?.sinceMs ?? now
    const dueMs = Math.min(now + ms, sinceMs + Math.max(ms, maxMs))
    this.#postponed.set(path, { dueMs, sinceMs })
    this.nextDueMs = Math.min(this.nextDueMs, dueMs)
  }

  fail(path: string, error: unknown): void {
    const before = this.failures.get(path)
    const count = (before?.count ?? 0) + 1
    // If the path had a local error, such as a full disk, a lost race must not hide that from the user.
    const isStillFaulty = before && error instanceof StaleError && !(before.error instanceof StoreError)
    this.failures.set(path, { count, error: isStillFaulty ? before.error : error })
    this.#postponed.delete(path)
    this.postpone(path, Math.min(MIN_RETRY_MS * 2 ** (count - 1), MAX_RETRY_MS))
  }

  /** Ends the path's postponement, or every one. */
  hurry(path?: string): void {
    if (path === undefined) this.#promote(Infinity)
    else if (this.#postponed.delete(path)) this.touch(path)
  }

  take(): string | undefined {
    if (this.clock.elapsed() >= this.nextDueMs) this.#promote(this.clock.elapsed())
    for (let path = this.#ready.take(); path !== undefined; path = this.#ready.take()) {
      if (!this.#postponed.has(path)) return path
    }
    return undefined
  }

  #promote(untilMs: number): void {
    let earliestMs = Infinity
    for (const [path, { dueMs }] of this.#postponed) {
      if (dueMs > untilMs) earliestMs = Math.min(earliestMs, dueMs)
      else if (this.#postponed.delete(path)) this.touch(path)
    }
    this.nextDueMs = Math.max(earliestMs, this.clock.elapsed() + TICK_MS)
  }
}
