import type { RateLimits } from '../api.ts'
import { InvalidInputError } from '../errors.ts'
import { MAX_HOLD_MS, MIN_RATE_LIMIT } from '../limits.ts'

const BURST_MS = 50
const CONTROL_LEAD_MS = 1000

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
  /** When the limit will have let through all the bytes counted so far. */
  #paidMs = -Infinity
  /** The same for this node's own requests alone. */
  #ownPaidMs = -Infinity
  /** `#paidMs` as of this node's last piece, so that serving other members cannot delay its next piece for ever. */
  #pieceTurnMs = -Infinity

  get bytesPerSecond(): number {
    return 1000 * this.#bytesPerMs
  }

  set bytesPerSecond(limit: number) {
    this.#bytesPerMs = limit / 1000
    this.#paidMs = this.#ownPaidMs = this.#pieceTurnMs = -Infinity
  }

  /** When this node may send its next piece of bulk. */
  get pieceTurnMs(): number {
    return Math.max(this.#pieceTurnMs, this.controlTurnMs)
  }

  /** Control messages may run ahead of the limit a little, so that a piece never keeps one waiting. */
  get controlTurnMs(): number {
    return this.#ownPaidMs - CONTROL_LEAD_MS
  }

  /** Counts the bytes of one of this node's own requests. */
  chargeOwn(bytes: number, nowMs: number): void {
    if (this.#bytesPerMs === Infinity) return
    this.#ownPaidMs = Math.max(this.#ownPaidMs, nowMs - BURST_MS) + bytes / this.#bytesPerMs
    this.charge(bytes, nowMs)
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
  endPieceTurn(): void {
    this.#pieceTurnMs = this.#paidMs
  }
}
