import type { Log } from '../../protocol/environment.ts'
import type { Agenda } from './agenda.ts'
import type { Doubts } from './doubts.ts'
import type { Guard } from './guard.ts'
import { RESCAN_DUTY, RESCAN_MS, UNWATCHED_RESCAN_MS } from './limits.ts'
import type { Scanner } from './scanner.ts'
import type { Trees } from './trees.ts'
import type { WatcherFactory } from './watcher.ts'

export interface LookoutInit {
  directory: string
  /** Absent for a folder that moves only in a pass. */
  watcher: WatcherFactory | undefined
  scanner: Scanner
  trees: Trees
  guard: Guard
  doubts: Doubts
  agenda: Agenda
  log: Log
  signal: AbortSignal
  wake(): void
}

/** Decides when the scanner follows the watcher's word, and when it goes through the whole folder. */
export class Lookout {
  isWatching = false
  rescanAtMs = Infinity
  #needsWatcher = true
  #wanted: 'sample' | 'verify' | undefined = 'sample'

  constructor(private readonly init: LookoutInit) {}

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
    const { scanner, trees, guard, doubts, agenda, watcher, signal } = this.init
    const depth = this.#wanted
    if (!depth) return (await scanner.drain(signal)) || scanner.rootError !== undefined
    const startMs = performance.now()
    this.#wanted = undefined
    guard.applyRules()
    if (this.#needsWatcher && watcher) await this.#watch(watcher)
    scanner.list('', true)
    await scanner.drain(signal)

    doubts.sample(depth === 'verify')
    for (const path of trees.paths()) {
      trees.reindex(path)
      agenda.touch(path)
    }
    if (watcher) {
      const now = performance.now()
      this.rescanAtMs =
        now + Math.max(this.isWatching ? RESCAN_MS : UNWATCHED_RESCAN_MS, (now - startMs) / RESCAN_DUTY)
    }
    return true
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
