import type { Clock } from '../../../protocol/environment.ts'
import { MIN_RATE_LIMIT } from '../../../protocol/limits.ts'
import type { Neighbours } from '../../../protocol/neighbours.ts'
import { SLOW_UPLINK_BYTES_PER_SECOND, SLOW_UPLINK_MEMORY_MS } from '../limits.ts'

const SAMPLE_MS = 500
const SAMPLES = 4

interface UplinkInit {
  clock: Clock
  neighbours: Neighbours
  content: { readonly lastServedMs: number }
  onChange(): void
}

/**
 * Finds out whether this node's uplink is slow, from how much it sends while it has large files to send. If the other
 * end was the slow one, that member finds the same of itself, and the two then compare their rates.
 */
export class Uplink {
  #slow: { rate: number; untilMs: number } | undefined
  /** Of the present stretch in which the node has been sending without a break. */
  #samples: { atMs: number; sentBytes: number }[] = []
  #writes = 0
  #isWanted = false
  #cancel: (() => void) | undefined

  constructor(private readonly init: UplinkInit) {}

  /** In bytes a second. Undefined unless it is known to be slow. */
  get slowRate(): number | undefined {
    return this.#slow && this.init.clock.elapsed() < this.#slow.untilMs ? this.#slow.rate : undefined
  }

  /** Call again and again while neighbours may be fetching a large file. */
  watch(): void {
    this.#isWanted = true
    this.#cancel ??= this.init.clock.after(SAMPLE_MS, () => this.#sample())
  }

  /** Call the result when the write to the store has ended. */
  noteWrite(): () => void {
    this.#writes++
    this.watch()
    return () => void this.#writes--
  }

  stop(): void {
    this.#cancel?.()
  }

  #sample(): void {
    const { clock, neighbours, content } = this.init
    const now = { atMs: clock.elapsed(), sentBytes: neighbours.sentBytes }
    const isServing = now.atMs - content.lastServedMs < SAMPLE_MS
    const goesOn = this.#writes > 0 || this.#isWanted || (isServing && this.#samples.length > 0)
    this.#samples = this.#writes > 0 || isServing ? [...this.#samples.slice(-SAMPLES), now] : []
    this.#isWanted = false
    this.#cancel = goesOn ? clock.after(SAMPLE_MS, () => this.#sample()) : undefined
    const [first] = this.#samples
    if (!first || first === now) return
    const rate = Math.round((1000 * (now.sentBytes - first.sentBytes)) / (now.atMs - first.atMs))
    const before = this.slowRate
    if (rate >= SLOW_UPLINK_BYTES_PER_SECOND) this.#slow = undefined
    // Next to nothing is sent while a write waits for a peer that has gone.
    else if (this.#samples.length > SAMPLES && rate >= MIN_RATE_LIMIT / 2) {
      // The figure stays while it is about right, since every change goes to all neighbours.
      const kept = before !== undefined && rate < 2 * before ? before : rate
      this.#slow = { rate: kept, untilMs: now.atMs + SLOW_UPLINK_MEMORY_MS }
    }
    if (this.slowRate !== before) this.init.onChange()
  }
}
