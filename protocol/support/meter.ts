import type { Progress, TimedProgress } from '../api.ts'

const SPAN_MS = 10_000
const BUCKET_MS = 500

/** The rate at which bytes have been counted in the last ten seconds, or since they began if that is less. */
export class Meter {
  totalBytes = 0
  readonly #buckets: { startMs: number; bytes: number }[] = []

  /** `elapsed` gives milliseconds that only go forward. */
  constructor(private readonly elapsed: () => number) {}

  get bytesPerSecond(): number {
    const nowMs = this.elapsed()
    this.#forget(nowMs)
    const [first, ...rest] = this.#buckets
    if (!first) return 0
    // The first bytes took an unknown time to arrive, so they only start the clock.
    const bytes = rest.reduce((sum, bucket) => sum + bucket.bytes, 0)
    const sinceMs = Math.min(first.startMs + BUCKET_MS, rest[0]?.startMs ?? nowMs)
    return Math.round((1000 * bytes) / Math.max(BUCKET_MS, nowMs - sinceMs))
  }

  count(bytes: number, nowMs = this.elapsed()): void {
    this.totalBytes += bytes
    const last = this.#buckets.at(-1)
    if (last && nowMs - last.startMs < BUCKET_MS) last.bytes += bytes
    else if (bytes > 0) {
      this.#forget(nowMs)
      this.#buckets.push({ startMs: nowMs, bytes })
    }
  }

  /** Adds this rate, and the time that the rest would take at it. */
  timed({ doneBytes, totalBytes }: Progress): TimedProgress {
    const { bytesPerSecond } = this
    if (totalBytes === undefined) return { doneBytes, bytesPerSecond }
    const secondsLeft = Math.ceil(Math.max(0, totalBytes - doneBytes) / bytesPerSecond)
    return { doneBytes, totalBytes, bytesPerSecond, ...(bytesPerSecond > 0 && { secondsLeft }) }
  }

  #forget(nowMs: number): void {
    while (nowMs - (this.#buckets[0]?.startMs ?? nowMs) > SPAN_MS) this.#buckets.shift()
  }
}
