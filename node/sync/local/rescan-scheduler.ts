import type { FolderContext } from '../context.ts'
import * as limits from '../limits.ts'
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

/** A walk looks at every entry, and reads no file. The two kinds of rescan also read a sample of the files, or all. */
const DEPTHS = [undefined, 'walk', 'sample', 'verify'] as const
type Depth = (typeof DEPTHS)[number]

/**
 * Decides when the scanner looks only at what the watcher reports, and when it goes through the whole folder.
 * No watcher reports everything: a write through a hard link from outside is silent, and so are many network disks.
 */
export class RescanScheduler {
  isWatching = false
  #rescanAtMs = Infinity
  #walkAtMs = Infinity
  #lastWalk = { endMs: -Infinity, tookMs: 0 }
  #needsWatcher = true
  /** Whether the watcher has reported anything since the last walk began. */
  #hasHeard = false
  /** A walk has found changes while the watcher was silent. Until then, walks come as often as without a watcher. */
  #distrustUntilMs = -Infinity
  /** How far the wall clock was ahead of the elapsed time, which stands still while a laptop sleeps. */
  #clockLeadMs: number | undefined
  #wanted: Depth = 'sample'

  constructor(private readonly context: RescanContext) {}

  get dueMs(): number {
    return Math.min(this.#rescanAtMs, this.#walkAtMs)
  }

  /** With `verify`, every file is read again, and not only a sample. */
  wantRescan(verify = false): void {
    this.#want(verify ? 'verify' : 'sample')
  }

  wantWalk(): void {
    this.#want('walk')
  }

  /** Has the next walk come as early as it would without a watcher. */
  walkSoon(): void {
    this.#walkBy(this.#lastWalk.endMs, limits.SOON_WALK_MS, limits.RESCAN_DUTY)
  }

  /** Rescans with a new watcher, since the directory may have been replaced. */
  startOver(): void {
    this.wantRescan()
    this.#needsWatcher = true
  }

  /** Call at the start of each turn. */
  wantWhatIsDue(): void {
    const { clock } = this.context
    const nowMs = clock.elapsed()
    const [leadBeforeMs, leadMs] = [this.#clockLeadMs, clock.now() - nowMs]
    this.#clockLeadMs = leadMs
    // During a sleep, a disk may have been taken to another computer and back.
    if (leadMs - (leadBeforeMs ?? leadMs) > limits.MIN_SLEEP_MS) this.startOver()
    if (nowMs >= this.#walkAtMs) this.wantWalk()
    if (nowMs < this.#rescanAtMs) return
    this.wantRescan()
    // The system may have watches to spare again.
    if (!this.isWatching) this.#needsWatcher = true
  }

  /** Gives true if the caller must check the directory again before it trusts what was found. */
  async scan(): Promise<boolean> {
    const { scanner, trees, guard, rehashes, queue, clock, isAdded } = this.context
    const depth = this.#wanted
    if (!depth) return (await scanner.drain()) || scanner.rootTrouble !== undefined
    const [startMs, changesBefore, hadHeard] = [clock.elapsed(), scanner.changeCount, this.#hasHeard]
    this.#wanted = undefined
    this.#hasHeard = false
    if (depth !== 'walk') guard.applyRules()
    if (this.#needsWatcher && isAdded) await this.#watch()
    scanner.list('', true)
    await scanner.drain()
    const endMs = clock.elapsed()
    this.#lastWalk = { endMs, tookMs: endMs - startMs }

    if (depth !== 'walk') {
      rehashes.sample(depth === 'verify')
      for (const path of trees.paths()) {
        trees.reindex(path)
        queue.touch(path)
        if (trees.commits.unstored.has(path)) this.context.commitQueue.touch(path)
      }
      if (isAdded)
        this.#rescanAtMs = endMs + Math.max(limits.RESCAN_MS, (endMs - startMs) / limits.RESCAN_DUTY)
    } else if (scanner.changeCount > changesBefore && !hadHeard && !this.#hasHeard) {
      this.#distrustUntilMs = endMs + limits.RESCAN_MS
    }
    if (isAdded) this.#planNextWalk(endMs)
    return true
  }

  #want(depth: Depth): void {
    if (DEPTHS.indexOf(depth) > DEPTHS.indexOf(this.#wanted)) this.#wanted = depth
  }

  #planNextWalk(nowMs: number): void {
    this.#walkAtMs = Infinity
    this.#walkBy(nowMs, limits.IDLE_WALK_MS, limits.IDLE_WALK_DUTY)
    if (!this.isWatching || this.#needsWatcher || nowMs < this.#distrustUntilMs) this.walkSoon()
    if (this.#hasHeard) this.#followUp()
  }

  /** A lossy watcher may have dropped other events along with one that it has reported. */
  #followUp(): void {
    const { scanner, clock } = this.context
    if (scanner.watcher?.isLossy) this.#walkBy(clock.elapsed(), limits.SOON_WALK_MS, limits.IDLE_WALK_DUTY)
  }

  /** `duty` is the share of the time that walks at this pace may take. */
  #walkBy(fromMs: number, minRestMs: number, duty: number): void {
    this.#walkAtMs = Math.min(this.#walkAtMs, fromMs + Math.max(minRestMs, this.#lastWalk.tookMs / duty))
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
        this.#hasHeard = true
        this.#followUp()
        wakeUp.notify()
      },
      onGap: rescan,
      // The next walk starts a new watcher. At once, a watcher that keeps ending would keep the node busy.
      onEnd: () => {
        this.#needsWatcher = true
        this.walkSoon()
        wakeUp.notify()
      },
      onFailure: (error) => {
        if (!this.isWatching) return
        this.isWatching = false
        log.warn({ error }, 'sync cannot watch a folder, and rescans it instead')
        rescan()
      },
    })
  }
}
