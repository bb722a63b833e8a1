import { PERMITS_BY_SIZE } from '../limits.ts'
import { PathQueue } from '../plan/path-queue.ts'
import type { Need } from './shortage.ts'

export interface Weight {
  /** Of the step's file. */
  size: number
  /** The step changes a file that both sides have, which often moves far less than its size. */
  isEdit: boolean
  /** It only reads this disk. */
  isLocal?: boolean
}

/** The permits for one kind of work and one range of sizes, and the paths that wait for one, in order. */
export interface Tier {
  free: number
  readonly waiting: PathQueue
}

/**
 * Bounds the steps in flight. A step competes only with others of its kind and about its size, so a thousand new photos
 * hold up neither a note, nor a download, nor an edit of another photo.
 */
export class Permits {
  readonly #tiers = new Map<string, Tier>()

  /** Whether `takeWaiting` has a path. */
  get hasReady(): boolean {
    return this.#ready !== undefined
  }

  tierOf(need: Need | undefined, { size, isEdit, isLocal }: Weight): Tier {
    const { maxBytes, permits } =
      PERMITS_BY_SIZE.find(({ maxBytes }) => size <= maxBytes) ?? PERMITS_BY_SIZE[0]
    const key = [need, isEdit, isLocal, maxBytes].join()
    const tier = this.#tiers.get(key) ?? { free: permits, waiting: new PathQueue() }
    this.#tiers.set(key, tier)
    return tier
  }

  /** A path for which a permit has come free. It must be planned again, since it may have changed while it waited. */
  takeWaiting(): string | undefined {
    return this.#ready?.waiting.take()
  }

  get #ready(): Tier | undefined {
    for (const tier of this.#tiers.values()) if (tier.free > 0 && tier.waiting.size > 0) return tier
    return undefined
  }
}
