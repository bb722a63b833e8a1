import { ignore, sleep } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import { BUSY_FEED_PAUSE_MS, FEED_PAUSE_MS, FEED_WAIT_MS, PROBE_MS } from '../limits.ts'
import type { WorkQueue } from '../plan/work-queue.ts'
import type { Mirror } from '../remote/mirror.ts'
import type { Shortage } from './shortage.ts'

/** Listens to the feed, and notes when peers have gone and come back. */
export class FeedFollower {
  /** How the last request to the feed went. */
  state: 'untried' | 'up' | 'down' = 'untried'
  #isProbing = false

  constructor(
    private readonly context: FolderContext,
    private readonly mirror: Mirror,
    private readonly peers: Shortage,
    private readonly dispatchers: { held: ReadonlySet<string>; lane: { queue: WorkQueue } }[],
  ) {}

  /** What keeps the folder from being up to date, if it is the peers. */
  get shortage(): unknown {
    const isHeldUp =
      this.dispatchers.some(({ held }) => held.size > 0) || this.context.trees.replica.hasPassedOver
    return this.#isDown || isHeldUp ? this.peers.of('write') : undefined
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
    if (!this.#isDown) this.peers.end()
  }

  /** Peers may have refused just one file, which must not hold back the untried ones. Gives true if it released any. */
  async releaseUntried(signal: AbortSignal): Promise<boolean> {
    const areAllTried = this.dispatchers.every(({ held, lane }) =>
      [...held].every((path) => lane.queue.failures.has(path)),
    )
    if (this.#isDown || areAllTried) return false
    const { canRead, canWrite } = await this.context.store.status({ signal })
    return canRead && this.peers.end(canWrite)
  }

  /** If steps are held back, asks in a while whether enough peers have returned. */
  async probe(): Promise<void> {
    const { store, clock, wakeUp, signal } = this.context
    if (!(this.shortage ?? this.peers.of('read')) || this.#isDown || this.#isProbing) return
    this.#isProbing = true
    await sleep(clock, PROBE_MS, signal)
    const status = await store.status({ signal }).catch(ignore)
    if (status?.canRead && !this.#isDown) this.peers.end(status.canWrite)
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
      // Edits need their author's name, with or without peers.
      if (!trees.author) {
        trees.author = (await store.status({ signal })).self
        ledger.set('texts', 'author', trees.author)
      }
      await (waitMs > 0 ? this.mirror.pull(waitMs, signal) : this.mirror.catchUp(signal))
      if (this.#isDown) this.peers.end()
      this.state = 'up'
    } catch (error) {
      signal.throwIfAborted()
      this.state = 'down'
      this.peers.note('read', error)
    }
    wakeUp.notify()
  }
}
