import { LAG_FACTOR, LAG_MEMORY_MS, MIN_LAGGING_MS, MIN_PIECE_BYTES, OWN_QUEUE_MS } from '../limits.ts'
import type { Refusal } from '../wire/refusal.ts'
import type { Transfer } from './transfer.ts'
import { CongestionWindow, type Sample, SMOOTHING } from './window.ts'

/** A queue on this node's own line also shows for one member first, so it takes several slow pieces to blame the member. */
const MIN_LAGGING_PIECES = 3

/** What waits to be sent to one member: a request, or bulk that can be cut into several. */
export interface SendJob {
  /** Of symbols or deltas. It may fall to 0 by itself, if the rest is no longer wanted. */
  leftBytes(): number
  readonly isDivisible: boolean
  /** Sends the next request, with about so many bytes if it is divisible. Gives whether more will follow. */
  sendNext(pieceBytes: number): boolean
  /** Called in place of that if it cannot be sent. */
  fail(refusal: Refusal): void
}

export interface Queued {
  job: SendJob
  transfer: Transfer
  /** The transfer's size class when the job was queued. */
  sizeClass: number
  /** Where the job ends among the transfer's bytes for this member. */
  endPosition: number
}

type Ranking = (a: Queued, b: Queued) => boolean

/** The member that is furthest behind goes first, so that all get a transfer at the same pace. */
export const isOlder: Ranking = (a, b) =>
  a.transfer === b.transfer
    ? a.endPosition - a.job.leftBytes() < b.endPosition - b.job.leftBytes()
    : a.transfer.order < b.transfer.order

export const isMoreUrgent: Ranking = (a, b) =>
  a.sizeClass === b.sizeClass ? isOlder(a, b) : a.sizeClass < b.sizeClass

/** One direction of the traffic with one member. */
export class Flow {
  readonly window: CongestionWindow
  flyingBytes = 0
  /** The part of `flyingBytes` that is control messages. */
  flyingControlBytes = 0
  /** Smoothed over the latest answers. */
  queueMs = 0
  /** When it was last found to lag behind another member. */
  laggedMs = -Infinity
  /** The present run of pieces that queued far longer than another member's answers did. */
  #lag = { sinceMs: 0, pieces: 0 }
  /** The most urgent first. */
  readonly #queue: Queued[] = []

  constructor(targetMs: number) {
    this.window = new CongestionWindow(targetMs)
  }

  get waitingJobs(): number {
    return this.#queue.length
  }

  /** Whether it has bulk waiting that its own window would let go. */
  get waitsForLine(): boolean {
    return this.#queue.length > 0 && this.hasRoom
  }

  get hasRoom(): boolean {
    return this.flyingBytes < this.window.bytes
  }

  count(bytes: number, isBulk: boolean): void {
    this.flyingBytes += bytes
    if (!isBulk) this.flyingControlBytes += bytes
  }

  /** `other` is the same direction for another member that has just answered. */
  note(sample: Sample, other: Flow | undefined): void {
    this.window.note(sample, this.flyingBytes)
    this.queueMs += SMOOTHING * (sample.queueMs - this.queueMs)
    if (other && sample.bytes >= MIN_PIECE_BYTES) this.#compareWith(other, sample.answeredMs)
  }

  /** This node's own line would delay both members alike, so a far longer queue must be on this member's. */
  #compareWith(other: Flow, nowMs: number): void {
    const isLagging = this.queueMs > Math.max(OWN_QUEUE_MS / 2, LAG_FACTOR * other.queueMs)
    if (!isLagging) this.#lag.pieces = 0
    else if (this.#lag.pieces++ === 0) this.#lag.sinceMs = nowMs
    if (this.#lag.pieces >= MIN_LAGGING_PIECES) this.laggedMs = nowMs
  }

  /** Whether this direction has lately been much slower than another member's. */
  isSlow(nowMs: number): boolean {
    return nowMs - this.laggedMs < LAG_MEMORY_MS
  }

  /** How long the queued bytes and `bytes` more would take, if the member is known to be on a slow line. Otherwise 0. */
  holdUpMs(bytes: number, nowMs: number): number {
    const hasLaggedLong = this.#lag.pieces > 0 && this.laggedMs - this.#lag.sinceMs >= MIN_LAGGING_MS
    if (!hasLaggedLong || nowMs - this.laggedMs > LAG_MEMORY_MS) return 0
    return this.#queue.reduce((sum, { job }) => sum + job.leftBytes(), bytes) / this.window.bytesPerMs
  }

  add(job: SendJob, transfer: Transfer): void {
    const endPosition = transfer.noteQueued(this, job.leftBytes()) + job.leftBytes()
    const queued = { job, transfer, sizeClass: transfer.sizeClass, endPosition }
    this.#queue.splice(this.#queue.findLastIndex((other) => !isMoreUrgent(queued, other)) + 1, 0, queued)
  }

  first(ranking: Ranking): Queued | undefined {
    const [first] = this.#queue
    if (!first || ranking === isMoreUrgent) return first
    return this.#queue.reduce((best, queued) => (ranking(queued, best) ? queued : best))
  }

  remove(queued: Queued): void {
    this.#queue.splice(this.#queue.indexOf(queued), 1)
    queued.transfer.noteDequeued()
  }

  takeAll(): SendJob[] {
    for (const { transfer } of this.#queue) transfer.noteDequeued()
    return this.#queue.splice(0).map(({ job }) => job)
  }
}
