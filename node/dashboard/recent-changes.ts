import { setTimeout as sleep } from 'node:timers/promises'
import type { FeedEntry, Store } from '../../protocol/api.ts'
import { MAX_FEED_WAIT_MS } from '../../protocol/limits.ts'
import { ignore } from '../../protocol/support/waiting.ts'

const MAX_RECENT = 6
const RETRY_MS = 1000
const MAX_UNWATCHED_MS = 60_000

export interface FeedState {
  /** Changes whenever a listing may have. */
  revision: number
  /** Whether the feed has shown all that was stored before, so that what comes now is new. */
  complete: boolean
  problem?: string
  /** What changed while the page was open, newest first. */
  recent: { name: string; version: number; deleted: boolean; seen: string }[]
}

/** Follows the store's feed while a page asks, to tell the page what is new and when to list its folder again. */
export class RecentChanges {
  /** By feed id. The feed repeats versions, and gives no name with a deletion. */
  readonly #lastSeen = new Map<string, { version: number; name?: string }>()
  #state: FeedState = { revision: 0, complete: false, recent: [] }
  #following: AbortController | undefined
  #expiry: NodeJS.Timeout | undefined

  constructor(
    private readonly store: Store,
    private readonly closing: AbortSignal,
  ) {
    closing.addEventListener('abort', () => this.#stop())
  }

  watch(canRead: boolean): FeedState {
    if (!canRead || this.closing.aborted) {
      this.#stop('this node cannot read the store')
      return this.#state
    }
    clearTimeout(this.#expiry)
    this.#expiry = setTimeout(() => this.#stop(), MAX_UNWATCHED_MS)
    if (!this.#following) {
      this.#following = new AbortController()
      this.#forget()
      void this.#follow(this.#following.signal)
    }
    return this.#state
  }

  async #follow(signal: AbortSignal): Promise<void> {
    let cursor: string | undefined
    while (!signal.aborted) {
      try {
        const waitMs = this.#state.complete ? MAX_FEED_WAIT_MS : 0
        const page = await this.store.changes({ cursor, waitMs, signal })
        if (signal.aborted) return
        cursor = page.cursor
        for (const entry of page.entries) this.#note(entry)
        const { complete, problem } = this.#state
        if (problem || (page.complete && !complete))
          this.#update({ complete: page.complete, problem: undefined })
      } catch (error) {
        if (signal.aborted) return
        cursor = undefined
        this.#forget((error as Error).message)
        await sleep(RETRY_MS, undefined, { signal }).catch(ignore)
      }
    }
  }

  #stop(problem?: string): void {
    clearTimeout(this.#expiry)
    this.#following?.abort()
    this.#following = undefined
    this.#forget(problem)
  }

  #note({ id, version, object }: FeedEntry): void {
    const last = this.#lastSeen.get(id)
    if (last && last.version >= version) return
    this.#lastSeen.set(id, { version, name: object?.name })
    const name = object?.name ?? last?.name
    if (!this.#state.complete || name === undefined) return
    const change = { name, version, deleted: !object, seen: new Date().toISOString() }
    const others = this.#state.recent.filter((other) => other.name !== name)
    this.#update({ recent: [change, ...others].slice(0, MAX_RECENT) })
  }

  #forget(problem?: string): void {
    this.#lastSeen.clear()
    this.#update({ complete: false, problem, recent: [] })
  }

  #update(changes: Partial<FeedState>): void {
    this.#state = { ...this.#state, ...changes, revision: this.#state.revision + 1 }
  }
}
