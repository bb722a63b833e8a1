import { ignore, sleep } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import { BUSY_FEED_PAUSE_MS, FEED_PAUSE_MS, FEED_WAIT_MS, PROBE_MS } from '../limits.ts'
import type { Mirror } from '../remote/mirror.ts'
import type { Dispatcher } from './dispatcher.ts'

/** Listens to the feed, and tells the dispatcher when peers have gone and come back. */
export class FeedFollower {
  /** How the last request to the feed went. */
  state: 'untried' | 'up' | 'down' = 'untried'
  #isProbing = false

  constructor(
    private readonly context: FolderContext,
    private readonly mirror: Mirror,
    private readonly dispatcher: Dispatcher,
  ) {}

  /** What keeps the folder from being up to date, if it is the peers. */
  get shortage(): unknown {
    const { shortage, held } = this.dispatcher
    return this.#isDown || held.size > 0 ? (shortage.read ?? shortage.write) : undefined
  }

  async follow(): Promise<void> {
    const { clock, signal } = this.context
    for (;;) {
      await this.#poll(this.state === 'up' ? FEED_WAIT_MS : 0, signal)
      const { isComplete, lastPageSize } = this.mirror
      const pauseMs = isComplete && lastPageSize > 1 ? BUSY_FEED_PAUSE_MS : FEED_PAUSE_MS
      await sleep(clock, this.#isDown ? PROBE_MS : pauseMs, signal)
    }
  }

  /** Also lets the steps that were held back try again. */
  async catchUp(signal: AbortSignal): Promise<void> {
    await this.#poll(0, signal)
    if (!this.#isDown) this.dispatcher.endShortage()
  }

  /** Peers may have refused just one file, which must not hold back the untried ones. Gives true if it released any. */
  async releaseUntried(signal: AbortSignal): Promise<boolean> {
    const { store, queue } = this.context
    if (this.#isDown || [...this.dispatcher.held].every((path) => queue.failures.has(path))) return false
    const { canRead, canWrite } = await store.status({ signal })
    return canRead && this.dispatcher.endShortage(canWrite)
  }

  /** If steps are held back, asks in a while whether enough peers have returned. */
  async probe(): Promise<void> {
    const { store, clock, wakeUp, signal } = this.context
    if (!this.shortage || this.#isDown || this.#isProbing) return
    this.#isProbing = true
    await sleep(clock, PROBE_MS, signal)
    const status = await store.status({ signal }).catch(ignore)
    if (status?.canRead && !this.#isDown) this.dispatcher.endShortage(status.canWrite)
    this.#isProbing = false
    wakeUp.notify()
  }

  get #isDown(): boolean {
    return this.state === 'down'
  }

  /** Waits for one page of news or, with no wait, catches up. */
  async #poll(waitMs: number, signal: AbortSignal): Promise<void> {
    const { store, trees, ledger, wakeUp } = this.context
    try {
      await (waitMs > 0 ? this.mirror.pull(waitMs, signal) : this.mirror.catchUp(signal))
      if (!ledger.get('texts', 'author')) ledger.set('texts', 'author', (await store.status({ signal })).self)
      trees.author = ledger.get('texts', 'author') ?? ''
      if (this.#isDown) this.dispatcher.endShortage()
      this.state = 'up'
    } catch (error) {
      signal.throwIfAborted()
      this.state = 'down'
      this.dispatcher.shortage.read = error
    }
    wakeUp.notify()
  }
}
