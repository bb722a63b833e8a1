import type { RowChange } from '../environment.ts'
import {
  KEEP_INTERRUPTED_MS,
  MAX_INTERRUPTED_UPLOADS,
  MAX_OPEN_UPLOADS,
  MAX_PAGE_ENTRIES,
  MAX_STAGED_PER_OBJECT,
  VANISHED_WRITER_MS,
} from '../limits.ts'
import { NO_HOLDING } from '../records.ts'
import { DeltaRow, type ObjectRecord, type Undecided, UploadKind } from '../schema/index.ts'
import { dropBody, headOf, wholeBody } from './bodies.ts'
import { discard, stagedKey } from './deltas.ts'
import type { DeltaFolder } from './folding.ts'
import { ownHolding, type Storage } from './storage.ts'
import type { Uploads } from './uploads.ts'

/**
 * Applies or drops staged writes. A finished upload is dropped only when another write wins its step, or its writer
 * abandons it. No timer drops it, since it may have been committed.
 */
export class StagedWrites {
  /** When each staged write was first noticed by `review`. */
  #noticedMs = new Map<string, number>()
  /** Staged writes that have waited so long that a coordinator should put them to a decision. */
  overdue: Undecided[] = []

  constructor(
    private readonly storage: Storage,
    private readonly uploads: Uploads,
    private readonly deltaFolder: DeltaFolder,
  ) {}

  /** Applies the write that a committed record names for this peer, and drops those that it rules out. */
  async judge(record: ObjectRecord): Promise<void> {
    const { tables } = this.storage
    // Found by write id, since it may have been staged under the body's earlier name.
    const named = ownHolding(this.storage, record).writeId
    if (tables.deltas.intact(named)?.phase === DeltaRow.Phase.STAGED) await this.#apply(record.bodyId, named)

    for (const key of tables.staged.keys(MAX_STAGED_PER_OBJECT, `${record.objectId}/`)) {
      const delta = tables.deltas.intact(key.slice(record.objectId.length + 1))
      if (!delta || delta.writeId === named || delta.kind === UploadKind.REPLACE) continue
      // If this peer missed a rename, the write may have been committed and now belong to another object, so it stays.
      if (record.step >= delta.step && record.moves <= delta.moves) await this.drop(delta.writeId)
    }
  }

  /** Drops an upload that is not committed. A finished one is dropped only if `mayDropWhole` agrees. */
  async drop(writeId: string, mayDropWhole = (_: DeltaRow) => true): Promise<void> {
    const { tables, bodyLocks, disk } = this.storage
    const delta = tables.deltas.intact(writeId)
    if (!delta) return
    await bodyLocks.run(delta.bodyId, async () => {
      const now = tables.deltas.intact(writeId)
      if (!now || now.phase === DeltaRow.Phase.COMMITTED) return
      if (now.phase === DeltaRow.Phase.STAGED && !mayDropWhole(now)) return
      this.uploads.close(writeId)
      await disk.commit(discard(this.storage, writeId, delta.objectId))
    })
  }

  /** Drops uploads that will not be finished, and finds the overdue ones. A full peer keeps no interrupted upload. */
  async review(isFull: boolean): Promise<void> {
    const { tables, clock, disk } = this.storage
    const noticedMs = new Map<string, number>()
    const overdue: Undecided[] = []
    const interrupted: DeltaRow[] = []
    this.uploads.closeIdle()
    for (const key of tables.staged.keys(MAX_OPEN_UPLOADS + MAX_INTERRUPTED_UPLOADS + MAX_PAGE_ENTRIES)) {
      const [objectId = '', writeId = ''] = key.split('/')
      if (this.uploads.isOpen(writeId) || !tables.staged.has(key)) continue
      const delta = tables.deltas.intact(writeId)
      if (!delta) await disk.commit(discard(this.storage, writeId, objectId))
      else if (delta.phase === DeltaRow.Phase.UPLOADING) interrupted.push(delta)
      else {
        const sinceMs = this.#noticedMs.get(writeId) ?? clock.elapsed()
        noticedMs.set(writeId, sinceMs)
        if (clock.elapsed() - sinceMs >= VANISHED_WRITER_MS)
          overdue.push({ objectId, step: delta.step, moves: delta.moves })
      }
    }
    this.#noticedMs = noticedMs
    this.overdue = overdue.slice(0, MAX_PAGE_ENTRIES)
    await this.#thinOut(interrupted, isFull ? 0 : MAX_INTERRUPTED_UPLOADS)
  }

  /** Drops interrupted uploads. The `most` latest with a checkpoint stay, until they expire. */
  async #thinOut(interrupted: DeltaRow[], most: number): Promise<void> {
    const { clock } = this.storage
    const ageOf = ({ flushed }: DeltaRow) => Math.abs(clock.now() - (flushed?.atMs ?? 0))
    const kept = interrupted
      .filter((delta) => delta.flushed && ageOf(delta) < KEEP_INTERRUPTED_MS)
      .sort((a, b) => ageOf(a) - ageOf(b))
      .slice(0, most)
    for (const delta of interrupted) {
      if (kept.includes(delta) || this.uploads.isOpen(delta.writeId)) continue
      // It may have been resumed and finished while this waited.
      await this.drop(delta.writeId, () => false)
    }
  }

  /** Applies the write in one atomic change of rows, so that it happens exactly once. Its bytes are folded in later. */
  async #apply(bodyId: string, writeId: string): Promise<void> {
    const { tables, bodyLocks, voteState } = this.storage
    await bodyLocks.run(bodyId, async () => {
      const delta = tables.deltas.intact(writeId)
      if (delta?.phase !== DeltaRow.Phase.STAGED || delta.bodyId !== bodyId) return
      await voteState.commit([tables.staged.remove(stagedKey(delta)), ...this.#joinBody(delta)])
    })
    if (tables.folding.has(bodyId)) void this.deltaFolder.fold(bodyId)
  }

  #joinBody(delta: DeltaRow): RowChange[] {
    const { tables } = this.storage
    const { writeId, bodyId, length, revision } = delta
    const body = tables.bodies.intact(bodyId)
    const whole = () => [
      tables.bodies.put(bodyId, wholeBody(writeId, delta.inline, { writeId, length }, revision)),
      tables.deltas.remove(writeId),
    ]
    if (delta.kind === UploadKind.SWITCH) {
      const isNewest = (body?.revision ?? 0) < revision
      return isNewest ? [...dropBody(this.storage, bodyId), ...whole()] : discard(this.storage, writeId)
    }
    // The symbol has been lost or replaced since the write was staged.
    if (headOf(body) !== (delta.base?.writeId ?? '')) return discard(this.storage, writeId)

    if (delta.kind === UploadKind.CREATE) return whole()
    const before = body ?? wholeBody(bodyId, true, NO_HOLDING, 0)
    return [
      tables.bodies.put(bodyId, { ...before, pending: [...before.pending, writeId], revision }),
      tables.deltas.put(writeId, { ...delta, phase: DeltaRow.Phase.COMMITTED }),
      tables.folding.add(bodyId),
    ]
  }
}
