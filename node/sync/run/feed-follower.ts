import { setTimeout as sleep } from 'node:timers/promises'
import type { Store } from '../../../protocol/api.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import { BUSY_FEED_PAUSE_MS, FEED_PAUSE_MS, FEED_WAIT_MS, PROBE_MS } from '../limits.ts'
import type { WorkQueue } from '../plan/work-queue.ts'
import type { Mirror } from '../remote/mirror.ts'
import type { Ledger } from '../state/ledger.ts'
import type { Dispatcher } from './dispatcher.ts'

export interface FeedFollowerInit {
  store: Store
  queue: WorkQueue
  ledger: Ledger
  mirror: Mirror
  dispatcher: Dispatcher
  onChange(): void
}

/** Listens to the feed, and tells the dispatcher when peers have gone and come back. */
export class FeedFollower {
  /** Whether the feed has been tried since the start. */
  hasListened = false
  #isFeedDown = false
  #isProbing = false

  constructor(private readonly init: FeedFollowerInit) {}

  /** What keeps the folder from being up to date, if it is the peers. */
  get shortage(): unknown {
    const { shortage, held } = this.init.dispatcher
    return this.#isFeedDown || held.size > 0 ? (shortage.read ?? shortage.write) : undefined
  }

  async follow(signal: AbortSignal): Promise<void> {
    for (;;) {
      await this.#poll(this.hasListened && !this.#isFeedDown ? FEED_WAIT_MS : 0, signal)
      const { isComplete, lastPageSize } = this.init.mirror
      const pauseMs = isComplete && lastPageSize > 1 ? BUSY_FEED_PAUSE_MS : FEED_PAUSE_MS
      await sleep(this.#isFeedDown ? PROBE_MS : pauseMs, undefined, { signal })
    }
  }

  /** Also lets the steps that were held back try again. */
  async catchUp(signal: AbortSignal): Promise<void> {
    await this.#poll(0, signal)
    if (!this.#isFeedDown) this.init.dispatcher.endShortage('read', 'write')
  }

  /** Peers may have refused just one file, which must not hold back the rest. Gives true if any was let go. */
  async releaseUntried(signal: AbortSignal): Promise<boolean> {
    const { store, queue, dispatcher } = this.init
    if (this.#isFeedDown || [...dispatcher.held].every((path) => queue.failures.has(path))) return false
    const { canRead, canWrite } = await store.status({ signal })
    return canRead && dispatcher.endShortage('read', canWrite ? 'write' : 'read')
  }

  /** If steps are held back, asks in a while whether enough peers have returned. */
  async probe(signal: AbortSignal): Promise<void> {
    const { store, dispatcher, onChange } = this.init
    if (!this.shortage || this.#isFeedDown || this.#isProbing) return
    this.#isProbing = true
    await sleep(PROBE_MS, undefined, { signal })
    const status = await store.status({ signal }).catch(ignore)
    if (status?.canRead && !this.#isFeedDown)
      dispatcher.endShortage('read', status.canWrite ? 'write' : 'read')
    this.#isProbing = false
    onChange()
  }

  /** Waits for one page of news or, with no wait, catches up. */
  async #poll(waitMs: number, signal: AbortSignal): Promise<void> {
    const { store, ledger, mirror, dispatcher, onChange } = this.init
    try {
      await (waitMs > 0 ? mirror.pull(waitMs, signal) : mirror.catchUp(signal))
      if (!ledger.get('texts', 'author')) ledger.set('texts', 'author', (await store.status({ signal })).self)
      if (this.#isFeedDown) dispatcher.endShortage('read', 'write')
      this.#isFeedDown = false
    } catch (error) {
      signal.throwIfAborted()
      this.#isFeedDown = true
      dispatcher.shortage.read = error
    }
    this.hasListened = true
    onChange()
  }
}
