import type { Log } from '../../../protocol/environment.ts'
import { FOLLOW_UP_DUTY, RESCAN_DUTY, RESCAN_MS, UNWATCHED_RESCAN_MS } from '../limits.ts'
import type { Trees } from '../plan/trees.ts'
import type { WorkQueue } from '../plan/work-queue.ts'
import type { DeletionGuard } from './deletion-guard.ts'
import type { RehashScheduler } from './rehash-scheduler.ts'
import type { Scanner } from './scanner.ts'
import type { WatcherFactory } from './watcher.ts'

export interface RescanSchedulerInit {
  directory: string
  /** Absent for a folder that moves only in a pass. */
  watcher: WatcherFactory | undefined
  scanner: Scanner
  trees: Trees
  guard: DeletionGuard
  rehashes: RehashScheduler
  queue: WorkQueue
  log: Log
  signal: AbortSignal
  wake(): void
}

/** Decides when the scanner follows the watcher's word, and when it goes through the whole folder. */
export class RescanScheduler {
  isWatching = false
  rescanAtMs = Infinity
  #needsWatcher = true
  #rescanTookMs = 0
  /** A lossy watcher has spoken since the last rescan began. */
  #isFollowUpOwed = false
  #wanted: 'sample' | 'verify' | undefined = 'sample'

  constructor(private readonly init: RescanSchedulerInit) {}

  /** With `verify`, every file is read again, and not only a sample. */
  wantRescan(verify = false): void {
    this.#wanted = verify ? 'verify' : (this.#wanted ?? 'sample')
  }

  /** The directory may be another than the one that is watched. */
  startOver(): void {
    this.wantRescan()
    this.#needsWatcher = true
  }

  /** Whether to look at the root again before trusting what was found. */
  async scan(): Promise<boolean> {
    const { scanner, trees, guard, rehashes, queue, watcher, signal } = this.init
    const depth = this.#wanted
    if (!depth) return (await scanner.drain(signal)) || scanner.rootError !== undefined
    const startMs = performance.now()
    this.#wanted = undefined
    this.#isFollowUpOwed = false
    guard.applyRules()
    if (this.#needsWatcher && watcher) await this.#watch(watcher)
    scanner.list('', true)
    await scanner.drain(signal)

    rehashes.sample(depth === 'verify')
    for (const path of trees.paths()) {
      trees.reindex(path)
      queue.touch(path)
    }
    if (watcher) {
      const now = performance.now()
      this.#rescanTookMs = now - startMs
      const restMs = Math.max(
        this.isWatching ? RESCAN_MS : UNWATCHED_RESCAN_MS,
        this.#rescanTookMs / RESCAN_DUTY,
      )
      this.rescanAtMs = now + restMs
      if (this.#isFollowUpOwed) this.#followUp()
    }
    return true
  }

  #followUp(): void {
    this.#isFollowUpOwed = true
    const restMs = Math.max(UNWATCHED_RESCAN_MS, this.#rescanTookMs / FOLLOW_UP_DUTY)
    this.rescanAtMs = Math.min(this.rescanAtMs, performance.now() + restMs)
  }

  async #watch(watcher: WatcherFactory): Promise<void> {
    const { directory, scanner, log, wake } = this.init
    await scanner.watcher?.close()
    this.#needsWatcher = false
    this.isWatching = true
    const rescan = () => {
      this.wantRescan()
      wake()
    }
    scanner.watcher = watcher(directory, {
      onEvent: (path) => {
        scanner.notice(path)
        if (scanner.watcher?.isLossy) this.#followUp()
        wake()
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
