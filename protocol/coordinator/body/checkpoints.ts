import type { Clock, Disk, RowChange } from '../../environment.ts'
import { KEEP_INTERRUPTED_MS, ROWS_PER_CLEANUP } from '../../limits.ts'
import type { CheckpointRow } from '../../schema/index.ts'
import { wholeMs } from '../../support/ids.ts'
import { type Background, ignore } from '../../support/waiting.ts'
import type { Tables } from '../../tables/tables.ts'

interface CheckpointsInit {
  disk: Disk
  tables: Tables
  clock: Clock
  background: Background
}

/**
 * How far this member's own uploads have got, one checkpoint for each object. They hold no name or content. Losing one
 * costs only time, so a failure to save it does not fail the write.
 */
export class Checkpoints {
  /** Settles once the changes so far are on disk. */
  written: Promise<void> = Promise.resolve()

  constructor(
    private readonly init: CheckpointsInit,
    private readonly stopping: AbortSignal,
  ) {}

  /** It may miss one that is being saved, unless `written` has been awaited. */
  get(objectId: string): CheckpointRow | undefined {
    return this.stopping.aborted ? undefined : this.init.tables.checkpoints.intact(objectId)
  }

  save(objectId: string, checkpoint: Omit<CheckpointRow, 'savedMs'>): void {
    const { tables, clock } = this.init
    this.#commit(tables.checkpoints.put(objectId, { ...checkpoint, savedMs: wholeMs(clock.now()) }))
  }

  remove(objectId: string): void {
    this.#commit(this.init.tables.checkpoints.remove(objectId))
  }

  /** Removes those whose uploads the peers have dropped by now. */
  expire(): Promise<void> {
    const { tables, clock } = this.init
    for (const objectId of tables.checkpoints.keys(ROWS_PER_CLEANUP)) {
      const savedMs = this.get(objectId)?.savedMs ?? 0
      if (Math.abs(clock.now() - savedMs) >= KEEP_INTERRUPTED_MS) this.remove(objectId)
    }
    return this.written
  }

  #commit(change: RowChange): void {
    const { disk, background } = this.init
    if (!this.stopping.aborted) this.written = background.track(disk.commit([change])).catch(ignore)
  }
}
