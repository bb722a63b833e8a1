import type { Clock } from '../../../../protocol/environment.ts'
import { ignore } from '../../../../protocol/support/waiting.ts'
import { Transfer } from '../../../../protocol/traffic/transfer.ts'
import type { Holder } from './holder.ts'
import {
  MAX_POLL_MS,
  MAX_TURN_WAIT_MS,
  MIN_POLL_MS,
  RATE_MEMORY_MS,
  SAMPLE_AFTER_MS,
  SAMPLE_MS,
} from './limits.ts'

/** How one download stands with one holder, which may make it wait: the reader's side of `Turns`. */
export class PlaceInLine {
  /** The holder served the last read that asked for a turn. */
  hasTurn = false
  /** One read is finding out whether the holder will serve, and the others wait for its answer. */
  isAsking = false
  /** Set while the download reads out of turn, to time the holder. */
  sample: Transfer | undefined
  #busySinceMs: number | undefined
  #retryMs = -Infinity
  #sampledMs = -Infinity
  #cancelSampleTimer = ignore

  constructor(
    readonly holder: Holder,
    readonly isAuthor: boolean,
    private readonly clock: Clock,
  ) {}

  get isBusy(): boolean {
    return this.#busySinceMs !== undefined
  }

  get hasWaitedTooLong(): boolean {
    return this.clock.elapsed() - (this.#busySinceMs ?? Infinity) > MAX_TURN_WAIT_MS
  }

  get mayAsk(): boolean {
    return this.sample !== undefined || (!this.isAsking && this.clock.elapsed() >= this.#retryMs)
  }

  noteServed(isTurn: boolean): void {
    this.hasTurn ||= isTurn
    this.#busySinceMs = undefined
    this.#retryMs = -Infinity
  }

  noteBusy(busyRate: number, transferBytes: number): void {
    const nowMs = this.clock.elapsed()
    this.endSample()
    this.hasTurn = false
    this.#busySinceMs ??= nowMs
    const waitedMs = nowMs - this.#busySinceMs
    this.#retryMs = nowMs + Math.max(MIN_POLL_MS, Math.min(waitedMs / 2, MAX_POLL_MS))
    // The reader that has the turn may be on a slow downlink. The holder lets a much faster one take over.
    const isUntimed = this.holder.rate === undefined && nowMs - this.#sampledMs > RATE_MEMORY_MS
    if (busyRate === 0 || waitedMs < SAMPLE_AFTER_MS || !isUntimed) return
    this.#sampledMs = nowMs
    this.sample = new Transfer(transferBytes)
    this.#cancelSampleTimer = this.clock.after(SAMPLE_MS, () => this.endSample())
  }

  /** Takes back the sample's reads that have not left yet. */
  endSample(): void {
    this.#cancelSampleTimer()
    if (this.sample) this.sample.isOver = true
    this.sample = undefined
  }
}
