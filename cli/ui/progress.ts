import type { SingleBar } from 'cli-progress'
import { movedBytes } from '../../node/units/moved-bytes.ts'
import type { Progress } from '../../protocol/api.ts'
import { Meter } from '../../protocol/support/meter.ts'
import { formatProgress } from './format.ts'

/** Work that ends sooner than this shows no bar. */
const DELAY_MS = 250
const REDRAW_MS = 100
const BAR_WIDTH = 20

/** A batch also counts its files, which says more than bytes when they are small. */
type Shown = Progress & { doneFiles?: number; totalFiles?: number }

export type ProgressListener = (progress: Shown) => void

/** Runs `work` with a progress bar on stderr, which is wiped when the work ends. */
export async function withProgressBar<T>(
  label: string,
  work: (onProgress: ProgressListener) => Promise<T>,
): Promise<T> {
  const { SingleBar } = await import('cli-progress')
  const meter = new Meter(() => performance.now())
  let latest: Shown = { doneBytes: 0 }
  let bar: SingleBar | undefined

  const line = () => describe(label, latest, meter)
  const timer = setTimeout(() => {
    // `linewrap` makes the library cut long lines itself, and leave the terminal's modes alone.
    bar = new SingleBar({ format: line, fps: 1000 / REDRAW_MS, clearOnComplete: true, linewrap: true })
    bar.start(1, 0)
  }, DELAY_MS)
  try {
    return await work((progress) => {
      meter.count(Math.max(0, movedBytes(progress) - movedBytes(latest)))
      latest = progress
    })
  } finally {
    clearTimeout(timer)
    bar?.stop()
  }
}

function describe(label: string, progress: Shown, meter: Meter): string {
  const { doneBytes, totalBytes, doneFiles = 0, totalFiles } = progress
  const share = totalBytes ? doneBytes / totalBytes : totalFiles && doneFiles / totalFiles
  const parts = [label]
  if (share !== undefined) {
    const filled = Math.round(Math.min(share, 1) * BAR_WIDTH)
    parts.push('█'.repeat(filled).padEnd(BAR_WIDTH, '░'))
  }
  if (totalFiles) parts.push(`${doneFiles}/${totalFiles}`)
  if (totalBytes || doneBytes > 0 || !totalFiles) parts.push(formatProgress(meter.timed(progress)))
  return parts.join('  ')
}
