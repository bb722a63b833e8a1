import { BASE_DELAY_MS } from '../limits.ts'
import type { Response } from '../schema/index.ts'
import type { Direction } from './costs.ts'

/** The times in a response are rounded to whole milliseconds. */
const ROUNDING_MS = 4

type ByDirection = Record<Direction, number>

const unknown = (): ByDirection => ({ upload: Infinity, download: Infinity })

/**
 * Tells queueing from distance on the way to one member and back, as LEDBAT (RFC 6817) does. A one-way delay
 * includes the unknown difference between two clocks, which cancels when the least recent delay is taken off.
 */
export class Delays {
  #least = unknown()
  #leastBefore = unknown()
  #sinceMs = -Infinity

  /** The round trip with empty queues. */
  get baseMs(): number {
    const baseMs = this.#base('upload') + this.#base('download')
    return Number.isFinite(baseMs) ? Math.max(0, baseMs) : 0
  }

  /** How long the request and its response each waited in queues. Without timing, all of the wait is the request's. */
  measure(sentMs: number, nowMs: number, { timing }: Response): ByDirection {
    const delays = {
      upload: (timing?.receivedMs ?? nowMs) - sentMs,
      download: nowMs - (timing?.answeredMs ?? nowMs),
    }
    if (nowMs - this.#sinceMs > BASE_DELAY_MS) {
      this.#leastBefore = this.#least
      this.#least = unknown()
      this.#sinceMs = nowMs
    }
    this.#least.upload = Math.min(this.#least.upload, delays.upload)
    this.#least.download = Math.min(this.#least.download, delays.download)
    // No round trip takes less than no time, so one of the two clocks has been restarted or has stood still.
    if (this.#base('upload') + this.#base('download') < -ROUNDING_MS) {
      this.#least = { ...delays }
      this.#leastBefore = unknown()
    }
    return {
      upload: delays.upload - this.#base('upload'),
      download: delays.download - this.#base('download'),
    }
  }

  #base(direction: Direction): number {
    return Math.min(this.#least[direction], this.#leastBefore[direction])
  }
}
