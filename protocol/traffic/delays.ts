import { BASE_DELAY_MS } from '../limits.ts'
import type { Response } from '../schema/index.ts'
import type { Direction } from '../wire/messages.ts'

/** The times in a response are rounded to whole milliseconds. */
const ROUNDING_MS = 4

type ByDirection = Record<Direction, number>

const unknown = (): ByDirection => ({ upload: Infinity, download: Infinity })

/**
 * Tells queueing from distance on the way to one member and back, as LEDBAT (RFC 6817) does. A one-way delay includes
 * the unknown offset between two clocks. Subtracting the smallest delay seen lately cancels that offset, and leaves the
 * time in queues.
 */
export class Delays {
  /** The least delays of this period and the one before, and of this one alone. */
  #base = unknown()
  #recent = unknown()
  #sinceMs = -Infinity

  /** The round trip with empty queues. */
  get baseMs(): number {
    const baseMs = this.#base.upload + this.#base.download
    return Number.isFinite(baseMs) ? Math.max(0, baseMs) : 0
  }

  /** How long the request and its response each waited in queues. Without timing, all of the wait is the request's. */
  measure(sentMs: number, nowMs: number, { timing }: Response): ByDirection {
    const upload = (timing?.receivedMs ?? nowMs) - sentMs
    const download = nowMs - (timing?.answeredMs ?? nowMs)
    if (nowMs - this.#sinceMs > BASE_DELAY_MS) {
      this.#base = this.#recent
      this.#recent = unknown()
      this.#sinceMs = nowMs
    }
    lower(this.#base, upload, download)
    lower(this.#recent, upload, download)
    // A negative round trip means that a clock was restarted or stood still, so the old minimums are void.
    if (this.#base.upload + this.#base.download < -ROUNDING_MS) {
      this.#base = { upload, download }
      this.#recent = { upload, download }
    }
    return { upload: upload - this.#base.upload, download: download - this.#base.download }
  }
}

function lower(least: ByDirection, upload: number, download: number): void {
  if (upload < least.upload) least.upload = upload
  if (download < least.download) least.download = download
}
