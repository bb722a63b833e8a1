import type { Progress } from '../../../protocol/api.ts'
import type { Direction } from '../../../protocol/traffic/costs.ts'
import type { FolderStatus, Tally } from '../../api/sync.ts'
import type { Trees } from '../plan/trees.ts'
import type { DirectionProgress } from './progress.ts'

const REPORT_MS = 100
/** Adding up what is left goes through every waiting path, so only one report in this many does it. */
const REPORTS_PER_SUM = 10

export interface PassProgressInit {
  trees: Trees
  tally: Tally
  progress: Record<Direction, DirectionProgress>
  measure(): FolderStatus['progress']
  onProgress?: (progress: Progress & { doneFiles: number; totalFiles: number }) => void
}

/** Counts what one pass has done, and reports it until `stop`. */
export class PassProgress {
  readonly #tallyBefore: Tally
  readonly #bytesBefore: { doneBytes: number; skippedBytes: number }
  readonly #timer: NodeJS.Timeout
  #reportCount = 0
  #totalBytes = 0

  constructor(private readonly init: PassProgressInit) {
    this.#tallyBefore = { ...init.tally }
    this.#bytesBefore = this.#lifetimeBytes
    this.#timer = setInterval(() => this.#report(), REPORT_MS)
  }

  get tally(): Tally {
    const tally = { ...this.init.tally }
    for (const key of Object.keys(tally) as (keyof Tally)[]) tally[key] -= this.#tallyBefore[key]
    return tally
  }

  get doneFiles(): number {
    return Object.values(this.tally).reduce((sum, count) => sum + count, 0)
  }

  stop(): void {
    clearInterval(this.#timer)
  }

  get #lifetimeBytes() {
    const [up, down] = [this.init.progress.upload.lifetime, this.init.progress.download.lifetime]
    return { doneBytes: up.doneBytes + down.doneBytes, skippedBytes: up.skippedBytes + down.skippedBytes }
  }

  #report(): void {
    const { trees, measure, onProgress } = this.init
    if (!onProgress) return
    const doneBytes = this.#lifetimeBytes.doneBytes - this.#bytesBefore.doneBytes
    const skippedBytes = this.#lifetimeBytes.skippedBytes - this.#bytesBefore.skippedBytes
    if (this.#reportCount++ % REPORTS_PER_SUM === 0) {
      this.#totalBytes = doneBytes
      for (const each of Object.values(measure() ?? {}))
        this.#totalBytes += (each.totalBytes ?? 0) - each.doneBytes
    }
    const { doneFiles } = this
    const totalFiles = doneFiles + trees.index.get('upload').size + trees.index.get('download').size
    // Until the next sum, a total that has been reached would claim that no time is left.
    const totalBytes = this.#totalBytes > doneBytes ? this.#totalBytes : undefined
    onProgress({ doneBytes, skippedBytes, totalBytes, doneFiles, totalFiles })
  }
}
