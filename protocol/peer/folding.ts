import type { RowChange } from '../environment.ts'
import { FOLD_BLOCKS, INLINE_BLOCKS, ROWS_PER_CLEANUP } from '../limits.ts'
import {
  type BodyRow,
  type DeltaRow,
  type Extent,
  type JournalRow,
  RefusalReason,
  UploadKind,
} from '../schema/index.ts'
import { sortable } from '../support/ids.ts'
import { Refusal } from '../wire/refusal.ts'
import { foldedOf } from './bodies.ts'
import { discard, extentsOf, stepForward } from './deltas.ts'
import { cutBlobName, keptLength, type Storage } from './storage.ts'
import { readStored } from './symbols.ts'

/** One write on its way into one stored symbol. */
interface Fold {
  bodyId: string
  body: BodyRow
  delta: DeltaRow
}

/**
 * Folds committed deltas into stored symbols, in steps short enough for reads to get in between.
 * Adding a delta twice would undo it, so a step journals the resulting bytes before it writes them.
 */
export class DeltaFolder {
  readonly #running = new Map<string, Promise<void>>()
  /** By body: a pending write that cannot be folded in, because something that it needs is corrupt. */
  readonly #stuck = new Map<string, string | undefined>()
  #stopped = false

  constructor(private readonly storage: Storage) {}

  /** Resolves once the body has nothing pending, or folding has failed and waits for `resume`. */
  fold(bodyId: string): Promise<void> {
    const running = this.#running.get(bodyId) ?? this.#run(bodyId)
    this.#running.set(bodyId, running)
    return running
  }

  isStuck(bodyId: string): boolean {
    const writeId = this.#firstPending(bodyId)
    return writeId !== undefined && this.#stuck.get(bodyId) === writeId
  }

  /** Takes up what a crash or a full disk interrupted. */
  resume(): void {
    for (const bodyId of this.storage.tables.folding.keys(ROWS_PER_CLEANUP)) void this.fold(bodyId)
  }

  async stop(): Promise<void> {
    this.#stopped = true
    await Promise.all(this.#running.values())
  }

  async #run(bodyId: string): Promise<void> {
    const { bodyLocks, log } = this.storage
    const saved = { writeId: '', cutBytes: 0 }
    const step = async () => {
      const wasStuck = this.#stuck.delete(bodyId)
      const more = await this.#step(bodyId, saved).catch((error) => {
        const { reason, message } = Refusal.from(error)
        if (reason === RefusalReason.DAMAGED) this.#stuck.set(bodyId, this.#firstPending(bodyId))
        if (!wasStuck) log.warn({ bodyId, cause: message }, 'could not fold a delta into its symbol')
        return false
      })
      // Still under the lock, so a write committed after this starts a run of its own.
      if (!more) this.#running.delete(bodyId)
      return more
    }
    while (await bodyLocks.run(bodyId, step));
  }

  #firstPending(bodyId: string): string | undefined {
    return this.storage.tables.bodies.intact(bodyId)?.pending[0]
  }

  /** Returns whether there may be more to do. */
  async #step(bodyId: string, saved: { writeId: string; cutBytes: number }): Promise<boolean> {
    const { tables, blockBytes } = this.storage
    const body = tables.bodies.get(bodyId)
    const writeId = body?.pending[0]
    if (this.#stopped || !body || writeId === undefined) return false

    const delta = { ...tables.deltas.require(writeId), lengthBefore: foldedOf(body).length }
    const fold = { bodyId, body, delta }
    if (saved.writeId !== writeId) Object.assign(saved, { writeId, cutBytes: 0 })
    const journal = tables.journals.get(bodyId)

    if (journal) await this.#replayAndGoOn(fold, journal)
    else if (body.inline && delta.length <= INLINE_BLOCKS * blockBytes) await this.#foldInline(fold)
    else if (body.inline) await this.#moveToFile(fold)
    else if (saved.cutBytes < cutLength(delta)) saved.cutBytes += await this.#saveCut(fold, saved.cutBytes)
    else await this.#journal(fold, true, await this.#nextExtents(fold, 0))
    return true
  }

  async #foldInline(fold: Fold): Promise<void> {
    const { tables } = this.storage
    const { body, delta } = fold
    const length = Math.max(delta.lengthBefore, delta.length)
    const window = await readStored(this.storage, body, { offset: 0, length })
    const changes: RowChange[] = []
    if (cutLength(delta) > 0) {
      const cut = window.bytes.subarray(keptLength(delta), delta.lengthBefore)
      changes.push(tables.blobs.put(cutBlobName(delta.writeId), cut))
    }
    await stepForward(this.storage, delta, window)
    changes.push(
      tables.blobs.put(body.blob, window.bytes.subarray(0, delta.length)),
      tables.deltas.put(delta.writeId, { ...delta, cutInline: true }),
    )
    await this.#finish(fold, changes)
  }

  async #moveToFile({ bodyId, body, delta }: Fold): Promise<void> {
    const { tables, disk } = this.storage
    const { bytes } = await readStored(this.storage, body, { offset: 0, length: delta.lengthBefore })
    await disk.write(body.blob, 0, [bytes])
    await disk.flush(body.blob)
    await disk.commit([tables.bodies.put(bodyId, { ...body, inline: false }), tables.blobs.remove(body.blob)])
  }

  /** Copies the next part of what the write cuts off, for history, and returns its length. */
  async #saveCut({ body, delta }: Fold, doneBytes: number): Promise<number> {
    const { disk, blockBytes } = this.storage
    const length = Math.min(FOLD_BLOCKS * blockBytes, cutLength(delta) - doneBytes)
    const bytes = await disk.read(body.blob, keptLength(delta) + doneBytes, length)
    await disk.write(cutBlobName(delta.writeId), doneBytes, [bytes])
    await disk.flush(cutBlobName(delta.writeId))
    return length
  }

  /** The new bytes of the next ranges that the delta changes. */
  async #nextExtents({ body, delta }: Fold, fromOffset: number): Promise<Extent[]> {
    const extents: Extent[] = []
    let room = FOLD_BLOCKS * this.storage.blockBytes
    for (const range of extentsOf(this.storage, delta.writeId, fromOffset)) {
      const window = await readStored(this.storage, body, range)
      await stepForward(this.storage, delta, window)
      extents.push(window)
      room -= range.length
      if (room <= 0) break
    }
    return extents
  }

  #journal({ bodyId, delta }: Fold, cuts: boolean, extents: Extent[]): Promise<void> {
    const { tables, disk } = this.storage
    const last = extents.at(-1)
    const doneOffset = last ? last.offset + last.bytes.length : 0
    return disk.commit([
      tables.journals.put(bodyId, { cuts, extents, doneOffset }),
      tables.deltas.put(delta.writeId, delta),
    ])
  }

  async #replayAndGoOn(fold: Fold, journal: JournalRow): Promise<void> {
    const { tables, disk } = this.storage
    const { bodyId, body, delta } = fold
    if (journal.cuts) await disk.truncate(body.blob, keptLength(delta))
    for (const { offset, bytes } of journal.extents) await disk.write(body.blob, offset, [bytes])
    await disk.flush(body.blob)

    const extents = await this.#nextExtents(fold, journal.doneOffset)
    if (extents.length > 0) await this.#journal(fold, false, extents)
    else await this.#finish(fold, [tables.journals.remove(bodyId)])
  }

  #finish({ bodyId, body, delta }: Fold, changes: RowChange[]): Promise<void> {
    const { tables, disk, clock } = this.storage
    const { writeId, length } = delta
    const after = { ...body, folded: { writeId, length }, pending: body.pending.slice(1) }
    if (delta.kind === UploadKind.REFRESH) {
      after.oldestWriteId = writeId
      changes.push(...this.#discardHistory(delta))
    } else {
      changes.push(tables.expiringDeltas.add(`${sortable(clock.now())}/${writeId}`))
    }
    if (after.pending.length === 0) changes.push(tables.folding.remove(bodyId))
    return disk.commit([...changes, tables.bodies.put(bodyId, after)])
  }

  /** A kept delta would lead back to the old slack, and undo the refresh. */
  #discardHistory(newest: DeltaRow): RowChange[] {
    const changes: RowChange[] = []
    for (let delta: DeltaRow | undefined = newest; delta; ) {
      changes.push(...discard(this.storage, delta.writeId))
      delta = this.storage.tables.deltas.intact(delta.base?.writeId ?? '')
    }
    return changes
  }
}

function cutLength(delta: DeltaRow): number {
  return delta.kind === UploadKind.REFRESH ? 0 : delta.lengthBefore - keptLength(delta)
}
