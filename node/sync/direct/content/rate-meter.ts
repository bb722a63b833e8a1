import type { Clock } from '../../../../protocol/environment.ts'
import { MIN_TIMED_BYTES, MIN_TIMED_MS, RATE_MEMORY_MS, RATE_SPAN_MS } from './limits.ts'

/** What a request's `rate` can hold, with room for a holder to add up a few. */
const MAX_RATE = 2 ** 30

/** The rate of answers while some are owed. Unlike a `Meter`, it leaves out the time in which nothing was asked. */
export class RateMeter {
  #bytes = 0
  #owedMs = 0
  #answeredMs = -Infinity
  #isKnown = false

  constructor(private readonly clock: Clock) {}

  /** In bytes a second. */
  get rate(): number | undefined {
    if (!this.#isKnown || this.clock.elapsed() - this.#answeredMs > RATE_MEMORY_MS) return undefined
    return Math.min(MAX_RATE, Math.ceil((1000 * this.#bytes) / Math.max(1, this.#owedMs)))
  }

  /** Since the last answer. */
  get ageMs(): number {
    return this.clock.elapsed() - this.#answeredMs
  }

  note(bytes: number, askedMs: number): void {
    if (bytes === 0) return
    const nowMs = this.clock.elapsed()
    if (nowMs - this.#answeredMs > RATE_MEMORY_MS) [this.#bytes, this.#owedMs, this.#isKnown] = [0, 0, false]
    const owedMs = nowMs - Math.max(askedMs, this.#answeredMs)
    const kept = Math.exp(-owedMs / RATE_SPAN_MS)
    this.#bytes = kept * this.#bytes + bytes
    this.#owedMs = kept * this.#owedMs + owedMs
    this.#answeredMs = nowMs
    this.#isKnown ||= this.#bytes >= MIN_TIMED_BYTES || this.#owedMs >= MIN_TIMED_MS
  }
}
