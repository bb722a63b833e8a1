import { StoreError } from '../../../protocol/errors.ts'
import { parentOf } from '../../../protocol/names.ts'
import { Groups } from '../../../protocol/support/multimap.ts'
import { StaleError } from '../errors.ts'
import { MAX_QUIET_WAIT_MS, MAX_RETRY_MS, MIN_RETRY_MS } from '../limits.ts'
import { PathQueue } from './path-queue.ts'

/** However many paths are postponed, they are gone through at most this often. */
const TICK_MS = 20

/** Which paths to plan next: those that changed, once they have settled or what they wait for has come. */
export class WorkQueue {
  /** Paths that sync cannot deal with, and why. */
  readonly skips = new Map<string, string>()
  /** Paths whose last step failed. They are tried again, ever more seldom. */
  readonly failures = new Map<string, { count: number; error: unknown }>()
  readonly #ready = new PathQueue()
  readonly #postponed = new Map<string, { dueMs: number; sinceMs: number }>()
  readonly #waiters = new Groups()
  #nextDueMs = Infinity

  get hasReady(): boolean {
    return this.#ready.size > 0
  }

  get postponedCount(): number {
    return this.#postponed.size
  }

  /** When `take` may next have something, by `performance.now()`. */
  get nextDueMs(): number {
    return this.#nextDueMs
  }

  /** Something changed at the path, which bears on its folders, and on whatever waits for any of them. */
  touch(path: string): void {
    for (let at = path; at !== ''; at = parentOf(at)) {
      this.#ready.add(at)
      this.release(at)
    }
  }

  /** Sets the path by until `release(key)`. A path is a key that is released when it is touched. */
  park(path: string, key: string): void {
    this.#waiters.add(key, path)
  }

  release(key: string): void {
    for (const path of this.#waiters.get(key)) {
      this.#waiters.delete(key, path)
      this.#ready.add(path)
    }
  }

  isPostponed(path: string): boolean {
    return this.#postponed.has(path)
  }

  /** Each call puts the path off anew, but not for ever. */
  postpone(path: string, ms: number): void {
    const now = performance.now()
    const sinceMs = this.#postponed.get(path)?.sinceMs ?? now
    const dueMs = Math.min(now + ms, sinceMs + Math.max(ms, MAX_QUIET_WAIT_MS))
    this.#postponed.set(path, { dueMs, sinceMs })
    this.#nextDueMs = Math.min(this.#nextDueMs, dueMs)
  }

  fail(path: string, error: unknown): void {
    const before = this.failures.get(path)
    const count = (before?.count ?? 0) + 1
    // A race does not end a fault of the disk.
    const isStillFaulty = before && error instanceof StaleError && !(before.error instanceof StoreError)
    this.failures.set(path, { count, error: isStillFaulty ? before.error : error })
    this.#postponed.delete(path)
    this.postpone(path, Math.min(MIN_RETRY_MS * 2 ** (count - 1), MAX_RETRY_MS))
  }

  /** Ends every postponement. */
  hurry(): void {
    this.#promote(Infinity)
  }

  take(): string | undefined {
    if (performance.now() >= this.#nextDueMs) this.#promote(performance.now())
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
    this.#nextDueMs = Math.max(earliestMs, performance.now() + TICK_MS)
  }
}
