import type { Clock } from '../../../../protocol/environment.ts'
import { ALLOWANCE_BYTES, ALLOWANCE_BYTES_PER_MS } from './limits.ts'
import type { Budget } from './slice-search.ts'

/** What all downloads together may spend on searching other files, so that a flood of new files is not slowed. */
export class Allowance {
  #bytes = ALLOWANCE_BYTES
  #refilledMs: number

  constructor(private readonly clock: Clock) {
    this.#refilledMs = clock.elapsed()
  }

  /** Gives at most half of what is left, since other downloads may be about to ask. */
  take(bytes: number): Budget {
    const nowMs = this.clock.elapsed()
    this.giveBack({ bytes: (nowMs - this.#refilledMs) * ALLOWANCE_BYTES_PER_MS })
    this.#refilledMs = nowMs
    const budget = { bytes: Math.max(0, Math.min(bytes, this.#bytes / 2)) }
    this.#bytes -= budget.bytes
    return budget
  }

  giveBack({ bytes }: Budget): void {
    this.#bytes = Math.min(ALLOWANCE_BYTES, this.#bytes + bytes)
  }
}
