import type { Clock } from '../../environment.ts'
import { MAX_BULK_STREAMS } from '../../limits.ts'
import type { Layout } from './layout.ts'

/** Beyond those on the wire: one at each end. */
const BATCHES_AT_WORK = 2
const HEADROOM = 2

/** How many batches a transfer keeps under way: enough to fill a round trip at the speed that it has reached. */
export class TransferWindow {
  width: number
  #since: { ms: number; batches: number }

  constructor(
    private readonly layout: Layout,
    private readonly clock: Clock,
    private readonly roundTripMs: number,
    private readonly least: number,
  ) {
    this.width = least
    this.#since = { ms: clock.elapsed(), batches: 0 }
  }

  noteArrival(): void {
    const nowMs = this.clock.elapsed()
    const tookMs = nowMs - this.#since.ms
    // Batches arrive in bursts, so the speed shows only over a whole round.
    if (++this.#since.batches < this.width || tookMs < this.roundTripMs || tookMs === 0) return
    const onTheWire = (this.#since.batches * this.roundTripMs) / tookMs
    const wanted = Math.floor(HEADROOM * onTheWire) + BATCHES_AT_WORK
    this.width = Math.max(this.least, Math.min(wanted, MAX_BULK_STREAMS * this.layout.batchesInFlight))
    this.#since = { ms: nowMs, batches: 0 }
  }
}
