import type { FolderContext } from '../context.ts'
import { FOLLOW_UP_DUTY, RESCAN_DUTY, RESCAN_MS, UNWATCHED_RESCAN_MS } from '../limits.ts'
import type { DeletionGuard } from './deletion-guard.ts'
import type { RehashScheduler } from './rehash-scheduler.ts'
import type { Scanner } from './scanner.ts'
import type { WatcherFactory } from './watcher.ts'

interface RescanContext extends FolderContext {
  watcher: WatcherFactory
  scanner: Scanner
  guard: DeletionGuard
  rehashes: RehashScheduler
}

/** Decides when the scanner looks only at what the watcher reports, and when it goes through the whole folder. */
export class RescanScheduler {
  isWatching = false
  rescanAtMs = Infinity
  #needsWatcher = true
  #rescanTookMs = 0
  /** A lossy watcher has reported events since the last rescan began, and may have dropped others. */
  #isFollowUpOwed = false
  #wanted: 'sample' | 'verify' | undefined = 'sample'

  constructor(private readonly context: RescanContext) {}

  /** With `verify`, every file is read again, and not only a sample. */
  wantRescan(verify = false): void {
    this.#wanted = verify ? 'verify' : (this.#wanted ?? 'sample')
  }

  /** Rescans with a new watcher, since the directory may have been replaced. */
  startOver(): void {
    this.wantRescan()
    this.#needsWatcher = true
  }

  /** Gives true if the caller must check the directory again before it trusts what was found. */
  async scan(): Promise<boolean> {
    const { scanner, trees, guard, rehashes, queue, clock, isAdded } = this.context
    const depth = this.#wanted
    if (!depth) return (await scanner.drain()) || scanner.rootTrouble !== undefined
    const startMs = clock.elapsed()
    this.#wanted = undefined
    this.#isFollowUpOwed = false
    guard.applyRules()
    if (this.#needsWatcher && isAdded) await this.#watch()
    scanner.list('', true)
    await scanner.drain()

    rehashes.sample(depth === 'verify')
    for (const path of trees.paths()) {
      trees.reindex(path)
      queue.touch(path)
    }
    if (isAdded) {
      const now = clock.elapsed()
      this.#rescanTookMs = now - startMs
      const restMs = this.isWatching ? RESCAN_MS : UNWATCHED_RESCAN_MS
      this.rescanAtMs = now + Math.max(restMs, this.#rescanTookMs / RESCAN_DUTY)
      if (this.#isFollowUpOwed) this.#followUp()
    }
    return true
  }

  #followUp(): void {
    this.#isFollowUpOwed = true
    const restMs = Math.max(UNWATCHED_RESCAN_MS, this.#rescanTookMs / FOLLOW_UP_DUTY)
    this.rescanAtMs = Math.min(this.rescanAtMs, this.context.clock.elapsed() + restMs)
  }

  async #watch(): Promise<void> {
    const { directory, scanner, watcher, log, wakeUp } = this.context
    await scanner.watcher?.close()
    this.#needsWatcher = false
    this.isWatching = true
    const rescan = () => {
      this.wantRescan()
      wakeUp.notify()
    }
    scanner.watcher = watcher(directory, {
      onEvent: (path) => {
        scanner.notice(path)
        if (scanner.watcher?.isLossy) this.#followUp()
        wakeUp.notify()
      },
      onGap: rescan,
      onFailure: (error) => {
        if (!this.isWatching) return
        this.isWatching = false
        log.warn({ error }, 'sync cannot watch a folder, and rescans it instead')
        rescan()
      },
    })
  }
}
