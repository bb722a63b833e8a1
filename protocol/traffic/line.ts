import type { Clock } from '../environment.ts'
import { DRAIN_EVERY_MS, MAX_DRAIN_MS, OWN_QUEUE_MS } from '../limits.ts'
import { Meter } from '../support/meter.ts'
import { RateLimit } from './rate-limit.ts'
import { CongestionWindow, type Sample } from './window.ts'

/** One direction of this node's own line, which its traffic with all members shares. */
export class Line {
  readonly window = new CongestionWindow(OWN_QUEUE_MS)
  readonly limit = new RateLimit()
  readonly meter: Meter
  flyingBytes = 0
  sentPieces = 0
  pieceSentMs = -Infinity
  /** Set while bulk pauses for the queue to empty. */
  drainedAtMs: number | undefined
  #lastDrainMs: number

  constructor(clock: Clock) {
    this.meter = new Meter(() => clock.elapsed())
    this.#lastDrainMs = clock.elapsed()
  }

  get isClear(): boolean {
    return this.flyingBytes < this.window.bytes && this.limit.bytesPerSecond === Infinity
  }

  note(sample: Sample): void {
    this.window.note(sample, this.flyingBytes)
    this.meter.count(sample.bytes, sample.answeredMs)
  }

  /** Counts bytes that another member's request moves, and gives how long they would have to wait for the limit. */
  serve(bytes: number, nowMs: number): number {
    this.meter.count(bytes, nowMs)
    return this.limit.charge(bytes, nowMs)
  }

  /** The bytes to share among all members: the window, or less under a rate limit. */
  get shareBytes(): number {
    return Math.min(this.window.bytes, (this.limit.bytesPerSecond * 2 * OWN_QUEUE_MS) / 1000)
  }

  /** When the next piece of bulk may go, whatever the window says. */
  get nextTurnMs(): number {
    return Math.max(this.limit.pieceTurnMs, this.drainedAtMs ?? -Infinity)
  }

  /**
   * Pauses bulk now and then, so that the queue empties. Otherwise a lasting queue would be measured as distance, and
   * the window would build another on top of it.
   */
  drainIfDue(nowMs: number): void {
    const { queueMs, targetMs } = this.window
    if (nowMs - this.#lastDrainMs < DRAIN_EVERY_MS || queueMs < targetMs / 4) return
    this.#lastDrainMs = nowMs
    this.drainedAtMs = nowMs + Math.min(1.25 * queueMs, MAX_DRAIN_MS)
  }
}
