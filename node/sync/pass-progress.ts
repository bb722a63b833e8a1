import type { Progress } from '../../protocol/api.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import type { Tally } from '../api/sync.ts'
import type { FolderParts } from './parts.ts'
import { progressOf } from './status.ts'

const REPORT_MS = 100
/** Adding up what is left goes through every waiting path, so only one report in this many does it. */
const REPORTS_PER_SUM = 10

type OnProgress = (progress: Progress & { doneFiles: number; totalFiles: number }) => void

/** Counts what one pass has done, and reports it until `stop`. */
export class PassProgress {
  stop = ignore
  readonly #tallyBefore: Tally
  readonly #bytesBefore: { doneBytes: number; skippedBytes: number }
  #totalBytes = 0

  constructor(
    private readonly parts: FolderParts,
    onProgress: OnProgress | undefined,
  ) {
    this.#tallyBefore = { ...parts.tally }
    this.#bytesBefore = this.#lifetimeBytes
    const reportLater = (count: number) => {
      this.stop = parts.clock.after(REPORT_MS, () => {
        reportLater(count + 1)
        onProgress?.(this.#measure(count % REPORTS_PER_SUM === 0))
      })
    }
    if (onProgress) reportLater(0)
  }

  get tally(): Tally {
    const tally = { ...this.parts.tally }
    for (const key of Object.keys(tally) as (keyof Tally)[]) tally[key] -= this.#tallyBefore[key]
    return tally
  }

  get doneFiles(): number {
    return Object.values(this.tally).reduce((sum, count) => sum + count, 0)
  }

  get #lifetimeBytes() {
    const [up, down] = [this.parts.progress.upload.lifetime, this.parts.progress.download.lifetime]
    return { doneBytes: up.doneBytes + down.doneBytes, skippedBytes: up.skippedBytes + down.skippedBytes }
  }

  #measure(sumsAnew: boolean) {
    const doneBytes = this.#lifetimeBytes.doneBytes - this.#bytesBefore.doneBytes
    const skippedBytes = this.#lifetimeBytes.skippedBytes - this.#bytesBefore.skippedBytes
    if (sumsAnew) {
      this.#totalBytes = doneBytes
      for (const each of Object.values(progressOf(this.parts) ?? {}))
        this.#totalBytes += (each.totalBytes ?? 0) - each.doneBytes
    }
    const { doneFiles } = this
    const { byStatus } = this.parts.trees
    const totalFiles = doneFiles + byStatus.get('upload').size + byStatus.get('download').size
    // Until the next sum, a total that has been reached would claim that no time is left.
    const totalBytes = this.#totalBytes > doneBytes ? this.#totalBytes : undefined
    return { doneBytes, skippedBytes, totalBytes, doneFiles, totalFiles }
  }
}
