import type { Progress, TimedProgress } from '../../../protocol/api.ts'
import { Meter } from '../../../protocol/support/meter.ts'
import type { Direction } from '../../../protocol/wire/messages.ts'
import { movedBytes } from '../../units/moved-bytes.ts'
import type { FolderContext } from '../context.ts'
import { isSkipped } from './failures.ts'

interface TransferProgress extends Progress {
  totalBytes: number
  isRunning: boolean
}

/** How far the uploads or the downloads have got, as the store reports it, since none was last waiting. */
export class DirectionProgress {
  /** Since the folder was opened. */
  readonly lifetime = { doneBytes: 0, skippedBytes: 0 }
  /** Those under way, and those that were interrupted and will go on from there. */
  readonly #transfers = new Map<string, TransferProgress>()
  #finishedBytes = 0
  #meter = new Meter(() => this.context.clock.elapsed())

  constructor(
    private readonly context: FolderContext,
    private readonly direction: Direction,
  ) {}

  /** Follows one call of the store, which moves at most `totalBytes`. */
  async track<T>(
    path: string,
    totalBytes: number,
    move: (onProgress: (progress: Progress) => void) => Promise<T>,
  ): Promise<T> {
    const transfer: TransferProgress = { doneBytes: 0, totalBytes, isRunning: true }
    const onProgress = (progress: Progress) => {
      const { doneBytes, skippedBytes = 0 } = progress
      // A write's count drops when it starts again on other peers.
      this.#meter.count(Math.max(0, movedBytes(progress) - movedBytes(transfer)))
      this.lifetime.doneBytes += doneBytes - transfer.doneBytes
      this.lifetime.skippedBytes += skippedBytes - (transfer.skippedBytes ?? 0)
      Object.assign(transfer, { doneBytes, skippedBytes })
    }
    this.#transfers.set(path, transfer)
    try {
      const result = await move(onProgress)
      this.#finishedBytes += totalBytes
      this.#transfers.delete(path)
      return result
    } catch (error) {
      transfer.isRunning = false
      if (transfer.doneBytes === 0) this.#transfers.delete(path)
      throw error
    }
  }

  /** Starts the count anew if nothing waits. It looks no further than the first path that does. */
  resetIfIdle(): void {
    if (this.#finishedBytes === 0 && this.#transfers.size === 0) return
    for (const { isRunning } of this.#transfers.values()) if (isRunning) return
    for (const path of this.#waiting) if (!this.#isSkipped(path)) return
    this.#transfers.clear()
    this.#finishedBytes = 0
    this.#meter = new Meter(() => this.context.clock.elapsed())
  }

  /**
   * Undefined if no content waits. A path that is `inStep` counts only by its transfer, if it has one: its content may
   * have arrived already, or be going the other way.
   */
  report(inStep: { has(path: string): boolean }, isPaused: boolean): TimedProgress | undefined {
    const [waiting, transfers] = [this.#waiting, this.#transfers]
    const sizes = this.direction === 'upload' ? this.context.trees.local : this.context.trees.remote
    let [doneBytes, leftBytes] = [this.#finishedBytes, 0]
    let isAnyRunning = false
    for (const [path, transfer] of transfers) {
      if (!transfer.isRunning && (!waiting.has(path) || this.#isSkipped(path))) continue
      isAnyRunning ||= transfer.isRunning
      doneBytes += transfer.doneBytes
      // The content may have changed since a transfer was interrupted.
      const totalBytes = transfer.isRunning ? transfer.totalBytes : (sizes.get(path)?.size ?? 0)
      leftBytes += Math.max(0, totalBytes - transfer.doneBytes)
    }
    for (const path of waiting) {
      const isCounted = transfers.has(path) || inStep.has(path)
      if (!isCounted && !this.#isSkipped(path)) leftBytes += sizes.get(path)?.size ?? 0
    }
    if (leftBytes === 0 && !isAnyRunning) return undefined
    const progress = { doneBytes, totalBytes: doneBytes + leftBytes }
    return isPaused ? { ...progress, bytesPerSecond: 0 } : this.#meter.timed(progress)
  }

  #isSkipped(path: string): boolean {
    return isSkipped(this.context, path)
  }

  get #waiting(): ReadonlySet<string> {
    return this.context.trees.byStatus.get(this.direction)
  }
}
