import { FIRST_WINDOW_BYTES, MAX_WINDOW_BYTES, MIN_WINDOW_BYTES, WINDOW_MEMORY_MS } from '../limits.ts'

const MIN_ROUND_MS = 100
const MAX_ROUND_MS = 1000
const MIN_ROUND_SAMPLES = 4
/** Answers that come closer together than this count as one sample of the queue. */
const LOOK_MS = 2
/** The weight of a new sample in a running mean. */
export const SMOOTHING = 1 / 4

/** What one answered request showed of one direction. */
export interface Sample {
  bytes: number
  sentMs: number
  answeredMs: number
  queueMs: number
}

interface Round {
  startMs: number
  bytes: number
  /** Bytes times their round trips. */
  byteMs: number
  queuesMs: number[]
  lookedMs: number
}

/**
 * How many bytes may be in flight: the delivery rate times the sum of the queue-free round trip and `targetMs`. A link
 * that is not full delivers a window in less time than that, so the window grows until a short queue forms.
 */
export class CongestionWindow {
  bytes = FIRST_WINDOW_BYTES
  /** The median of the last round. */
  queueMs = 0
  /** In the last round. */
  bytesPerMs = Infinity
  #round: Round | undefined
  #lastRoundEndMs = -Infinity
  /** When more than a few control messages were last in flight. */
  #usedMs = -Infinity

  constructor(readonly targetMs: number) {}

  /** A laptop may be on another network by now. */
  forgetIfUnused(nowMs: number): void {
    if (this.bytes > FIRST_WINDOW_BYTES && nowMs - this.#usedMs > WINDOW_MEMORY_MS) this.forget()
  }

  forget(): void {
    this.bytes = Math.min(this.bytes, FIRST_WINDOW_BYTES)
    this.#round = undefined
  }

  /** `flyingBytes` were in flight when the answer came. A page can be more than was expected of it. */
  note({ bytes, sentMs, answeredMs, queueMs }: Sample, flyingBytes: number): void {
    const usedBytes = Math.max(flyingBytes, bytes)
    if (4 * usedBytes >= FIRST_WINDOW_BYTES) this.#usedMs = answeredMs
    // With no queue in sight, a window that is in use doubles in each round trip.
    if (queueMs < this.targetMs / 4 && 4 * usedBytes >= this.bytes) this.#resize(this.bytes + bytes)

    this.#round ??= {
      startMs: Math.max(sentMs, this.#lastRoundEndMs),
      bytes: 0,
      byteMs: 0,
      lookedMs: -Infinity,
      queuesMs: [],
    }
    const round = this.#round
    round.bytes += bytes
    round.byteMs += bytes * (answeredMs - sentMs)
    if (answeredMs - round.lookedMs >= LOOK_MS) {
      round.queuesMs.push(queueMs)
      round.lookedMs = answeredMs
    }
    const tookMs = answeredMs - round.startMs
    const shortestMs = round.queuesMs.length < MIN_ROUND_SAMPLES ? MAX_ROUND_MS : MIN_ROUND_MS
    if (tookMs < Math.max(shortestMs, round.byteMs / round.bytes)) return
    this.#round = undefined
    this.#lastRoundEndMs = answeredMs
    this.#adapt(round, tookMs)
  }

  #adapt({ bytes, byteMs, queuesMs }: Round, tookMs: number): void {
    queuesMs.sort((a, b) => a - b)
    this.queueMs = queuesMs[queuesMs.length >> 1] ?? 0
    // A lost packet or a busy process delays some answers. Only a queue that stands delays nearly all.
    const standingMs = queuesMs[queuesMs.length >> 2] ?? 0
    const bytesPerMs = bytes / tookMs
    this.bytesPerMs = bytesPerMs
    const onTheWay = bytesPerMs * Math.max(0, byteMs / bytes - standingMs)
    const wanted = onTheWay + Math.max(bytesPerMs * this.targetMs, MIN_WINDOW_BYTES)
    // A low rate with no queue only means that there was little to send.
    this.#resize(Math.max(wanted, standingMs > this.targetMs ? this.bytes / 4 : this.bytes))
  }

  #resize(bytes: number): void {
    this.bytes = Math.min(bytes, MAX_WINDOW_BYTES)
  }
}
