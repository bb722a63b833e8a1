import type { RateLimits } from '../api.ts'
import { InvalidInputError } from '../errors.ts'
import { MAX_HOLD_MS, MIN_RATE_LIMIT } from '../limits.ts'

const BURST_MS = 50

export function checkLimits(limits: RateLimits): void {
  for (const [option, what] of [
    ['uploadLimit', 'an upload limit'],
    ['downloadLimit', 'a download limit'],
  ] as const) {
    const limit = limits[option] ?? Infinity
    if (typeof limit !== 'number' || !(limit >= MIN_RATE_LIMIT))
      throw new InvalidInputError(`${what} must be at least ${MIN_RATE_LIMIT} bytes a second (64 kbit/s)`)
  }
}

/** A user's limit on one direction. What this node asks for and what it serves to others share it. */
export class RateLimit {
  #bytesPerMs = Infinity
  /** When all the bytes so far will have been paid for. */
  #paidMs = -Infinity
  /** The same as of this node's own last piece, so that others' requests cannot push its next one back for ever. */
  #ownTurnMs = -Infinity

  get bytesPerSecond(): number {
    return 1000 * this.#bytesPerMs
  }

  set bytesPerSecond(limit: number) {
    this.#bytesPerMs = limit / 1000
    this.#paidMs = this.#ownTurnMs = -Infinity
  }

  /** When this node may send its next piece. */
  get ownTurnMs(): number {
    return this.#ownTurnMs
  }

  /** Counts bytes, and gives how long they would have to wait for their turn. */
  charge(bytes: number, nowMs: number): number {
    if (this.#bytesPerMs === Infinity) return 0
    // Timers fire late, so a moment's unused allowance is kept.
    const startMs = Math.min(Math.max(this.#paidMs, nowMs - BURST_MS), nowMs + MAX_HOLD_MS)
    this.#paidMs = startMs + bytes / this.#bytesPerMs
    return Math.max(0, startMs - nowMs)
  }

  /** Call after a piece of this node's own has been charged. */
  endOwnTurn(): void {
    this.#ownTurnMs = this.#paidMs
  }
}
