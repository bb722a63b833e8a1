import type { Clock } from '../environment.ts'
import { LEASE_MS, MAX_LEASES } from '../limits.ts'
import { boundedCache } from '../support/cache.ts'

/**
 * Advisory: no safety rests on a lease. Holders sort by the time their operation began, and an older
 * one takes the lease from a younger, so that neither a large write nor an unlucky one starves.
 */
export class Leases {
  readonly #held = boundedCache<{ holder: string; untilMs: number }>(MAX_LEASES)
  /** So that a renewal that arrives after the release does not block the next writer. */
  readonly #released = boundedCache<true>(MAX_LEASES)

  constructor(private readonly clock: Clock) {}

  /** Takes or renews the lease, unless an older operation has it. */
  take(objectId: string, holder: string): boolean {
    const lease = this.#held.get(objectId)
    if (lease && lease.untilMs > this.clock.elapsed() && lease.holder < holder) return false
    if (!this.#released.has(holder))
      this.#held.set(objectId, { holder, untilMs: this.clock.elapsed() + LEASE_MS })
    return true
  }

  release(objectId: string, holder: string): void {
    if (holder === '') return
    this.#released.set(holder, true)
    if (this.#held.get(objectId)?.holder === holder) this.#held.delete(objectId)
  }
}
