import { hasCode } from '../../node/os/files.ts'
import type { Progress } from '../../protocol/api.ts'
import { quoted } from '../../protocol/names.ts'
import { forEachAndDrain } from '../../protocol/support/waiting.ts'
import type { CommandContext } from '../context.ts'
import { formatBytes, formatCount } from '../ui/format.ts'
import type { ProgressListener } from '../ui/progress.ts'

/** A job up to this size is over too soon to have progress of its own. */
const TINY_BYTES = 64 * 1024
/**
 * How many jobs run at once, by their size. The node stores many tiny files with one message and one flush.
 * A large file takes buffers of its own in the node, and two of them fill the network.
 */
const WIDTHS = [
  { maxBytes: TINY_BYTES, inFlight: 256 },
  { maxBytes: 1024 * 1024, inFlight: 32 },
  { maxBytes: Infinity, inFlight: 2 },
]
const LAST_IN_FLIGHT = 32
/** These errors concern one file. Any other would fail the remaining files too, so it stops the batch. */
const ONE_FILE_ERRORS = ['InvalidInputError', 'FileError', 'NotFoundError', 'DamagedError', 'BusyError']
/** The first of these that occurred decides the exit code. */
const GRAVEST_FIRST = ['OutcomeUnknownError', 'DamagedError', 'TooFewPeersError']

export interface Skip {
  path: string
  reason: string
}

export interface FileJob<R> {
  /** What to call it in a report. */
  path: string
  /** How many bytes of content it moves. */
  size: number
  /** It runs only once all others have ended. */
  isLast?: boolean
  run(onProgress?: ProgressListener): Promise<R>
}

/** Some of a batch was not done. `cause`, if there is one, decides the exit code. */
export class IncompleteError extends Error {
  override name = 'IncompleteError'

  constructor(
    message: string,
    readonly skipped: Skip[],
    cause?: Error,
  ) {
    super(message, { cause })
  }

  details(): string[] {
    return this.skipped.map(({ path, reason }) => `skipped ${quoted(path)}: ${reason}`)
  }
}

/** The work of one `-r` command: many jobs at once, and an account of what was and was not done. */
export class FileBatch<R extends { name: string; size?: number }> {
  readonly results: R[] = []
  private readonly skipped: Skip[] = []
  private readonly errors: Error[] = []
  private stoppedBy?: Error

  /** `label` names the work on a progress bar, and `outcome` in the summary: "storing", "stored". */
  constructor(
    private readonly context: CommandContext,
    private readonly label: string,
    private readonly outcome: string,
  ) {}

  readonly skip = (path: string, reason: string): void => {
    this.skipped.push({ path, reason })
  }

  run(jobs: FileJob<R>[]): Promise<void> {
    const totalBytes = jobs.reduce((sum, { size }) => sum + size, 0)
    let doneBytes = 0
    let skippedBytes = 0
    let doneFiles = 0
    return this.context.output.progress(this.label, async (show) => {
      const runOne = async (job: FileJob<R>) => {
        let counted: Progress = { doneBytes: 0 }
        const count = (progress: Progress) => {
          doneBytes += progress.doneBytes - counted.doneBytes
          skippedBytes += (progress.skippedBytes ?? 0) - (counted.skippedBytes ?? 0)
          counted = progress
          show({ doneBytes, skippedBytes, totalBytes, doneFiles, totalFiles: jobs.length })
        }
        const isDone = !this.stoppedBy && (await this.attempt(job, count))
        doneFiles++
        // The rest of a job that failed did not move, so it must not count toward the rate.
        const unmoved = isDone ? 0 : job.size - counted.doneBytes
        count({ doneBytes: job.size, skippedBytes: (counted.skippedBytes ?? 0) + unmoved })
      }
      const [early, last] = [jobs.filter(({ isLast }) => !isLast), jobs.filter(({ isLast }) => isLast)]
      for (const width of WIDTHS) {
        const alike = early.filter(({ size }) => WIDTHS.find(({ maxBytes }) => size <= maxBytes) === width)
        await forEachAndDrain(alike, width.inFlight, runOne)
      }
      await forEachAndDrain(last, LAST_IN_FLIGHT, runOne)
    })
  }

  /** Prints what was done, and throws if that is not everything. */
  async report(): Promise<void> {
    const { results, skipped, stoppedBy } = this
    const cause = GRAVEST_FIRST.map((name) => this.errors.find((error) => error.name === name)).find(Boolean)
    if (stoppedBy && results.length + skipped.length === 0) throw cause ?? stoppedBy

    results.sort((a, b) => (a.name < b.name ? -1 : 1))
    skipped.sort((a, b) => (a.path < b.path ? -1 : 1))
    const bytes = results.reduce((sum, { size = 0 }) => sum + size, 0)
    const done = `${this.outcome} ${formatCount(results.length, 'file')}`
    await this.context.output.result(results, [bytes > 0 ? `${done}, ${formatBytes(bytes)}` : done])
    if (stoppedBy) throw new IncompleteError(`${done}, then stopped: ${stoppedBy.message}`, skipped, cause)
    if (skipped.length > 0) throw new IncompleteError(`${done} and skipped ${skipped.length}`, skipped, cause)
  }

  private async attempt(job: FileJob<R>, onProgress: ProgressListener): Promise<boolean> {
    try {
      this.results.push(await job.run(job.size > TINY_BYTES ? onProgress : undefined))
      return true
    } catch (error) {
      if (!(error instanceof Error) || this.context.signal.aborted) throw error
      this.errors.push(error)
      const isDiskFull = hasCode(error.cause, 'ENOSPC', 'EDQUOT')
      if (ONE_FILE_ERRORS.includes(error.name) && !isDiskFull) this.skip(job.path, error.message)
      else if (!this.stoppedBy || error.name === 'OutcomeUnknownError') this.stoppedBy = error
      return false
    }
  }
}
