import type { Store, StoreStatus, Survey } from '../../protocol/api.ts'

/** The cache rests after a slow survey, so that surveys take about a twentieth of the time on any store. */
const REST_PER_WORK = 20
const QUICK_MS = 250

/** A survey goes through every object, so it is made in the background, and only when someone wants a newer one. */
export class SurveyCache {
  /** Why the last survey failed, if it did. */
  problem: string | undefined
  #survey: Survey | undefined
  #revision: number | undefined
  #endedAt = Number.NEGATIVE_INFINITY
  #restsUntil = 0

  constructor(
    private readonly store: Store,
    private readonly maxAgeMs: number,
    private readonly signal: AbortSignal,
  ) {}

  /** Never waits. A `revision` other than the last one says that the store has changed. */
  latest({ canRead, reshaping }: StoreStatus, revision?: number): Survey | undefined {
    if (!canRead) return undefined
    const now = performance.now()
    const isStale =
      !this.#survey || reshaping || revision !== this.#revision || now - this.#endedAt > this.maxAgeMs
    if (isStale && now >= this.#restsUntil) void this.#renew(revision)
    return this.#survey
  }

  async #renew(revision: number | undefined): Promise<void> {
    const startedAt = performance.now()
    this.#restsUntil = Number.POSITIVE_INFINITY
    try {
      this.#survey = await this.store.survey({ signal: this.signal })
      this.problem = undefined
    } catch (error) {
      this.#survey = undefined
      this.problem = (error as Error).message
    }
    this.#revision = revision
    this.#endedAt = performance.now()
    this.#restsUntil = this.#endedAt + REST_PER_WORK * (this.#endedAt - startedAt - QUICK_MS)
  }
}
