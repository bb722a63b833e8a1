import type { DirectionStatus, Progress } from '../api.ts'
import type { Clock } from '../environment.ts'
import { Meter } from '../support/meter.ts'
import type { Direction } from '../wire/messages.ts'

interface Tracked {
  report(progress: Progress): void
  end(): void
}

export function createActivity(clock: Clock): Record<Direction, Activity> {
  return { upload: new Activity(clock), download: new Activity(clock) }
}

/** The writes, or the reads, that a node has under way, for its status. */
export class Activity {
  readonly #underWay = new Set<{ progress: Progress }>()
  readonly #meter: Meter

  constructor(clock: Clock) {
    this.#meter = new Meter(() => clock.elapsed())
  }

  get status(): Pick<DirectionStatus, 'progress'> {
    const all = [...this.#underWay].map(({ progress }) => progress)
    if (all.length === 0) return {}
    const doneBytes = all.reduce((sum, progress) => sum + progress.doneBytes, 0)
    const totalBytes = all.reduce((sum, progress) => sum + (progress.totalBytes ?? Infinity), 0)
    const timed = this.#meter.timed({ doneBytes, totalBytes: totalBytes < Infinity ? totalBytes : undefined })
    return { progress: { ...timed, objects: all.length } }
  }

  /** What is reported goes on to `onProgress`, until the end. */
  track(totalBytes: number | undefined, onProgress?: (progress: Progress) => void): Tracked {
    const entry: { progress: Progress } = { progress: { doneBytes: 0, totalBytes } }
    const movedOf = ({ doneBytes, skippedBytes = 0 }: Progress) => doneBytes - skippedBytes
    this.#underWay.add(entry)
    return {
      report: (progress) => {
        if (!this.#underWay.has(entry)) return
        this.#meter.count(Math.max(0, movedOf(progress) - movedOf(entry.progress)))
        entry.progress = progress
        onProgress?.(progress)
      },
      end: () => this.#underWay.delete(entry),
    }
  }
}
