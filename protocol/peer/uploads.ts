import type { RoomUse, RowChange } from '../environment.ts'
import {
  FLUSH_BLOCKS,
  IDLE_UPLOAD_MS,
  INLINE_BLOCKS,
  MAX_OPEN_UPLOADS,
  MAX_PENDING_FOLDS,
  MAX_REMEMBERED_SHORTAGE_BYTES,
  MAX_STAGED_PER_OBJECT,
  MAX_UPLOAD_REORDERING,
} from '../limits.ts'
import { holdsBody, movesAfter } from '../records.ts'
import {
  DeltaRow,
  type Extent,
  type ObjectRecord,
  RefusalReason,
  type ResumeRequest,
  type StageRequest,
  UploadKind,
  type UploadPosition,
} from '../schema/index.ts'
import { wholeMs } from '../support/ids.ts'
import { ignore, unattended } from '../support/waiting.ts'
import { payloadBytes, totalLength } from '../wire/messages.ts'
import { diskFull, Refusal } from '../wire/refusal.ts'
import { dropBody, headOf, missingSymbol, wholeBody } from './bodies.ts'
import { extentKey, forgetExtentsFrom, stagedKey } from './deltas.ts'
import type { RoomMaker } from './room.ts'
import { ownHolding, type Storage } from './storage.ts'

const TAIL_BYTES = 16

/** An upload under way. It lives in memory only, so after a restart it goes on only from a checkpoint. */
interface OpenUpload {
  delta: DeltaRow
  /** All requests before this one have been stored, and so have those in `early`. */
  nextSequence: number
  early: Set<number>
  storedBytes: number
  endOffset: number
  unflushedBytes: number
  /** A flush of what came earlier, which the upload does not wait for until the next is due. */
  flushing?: Promise<void>
  heardMs: number
}

/** Adjacent extents, written as one. */
interface Run {
  offset: number
  chunks: Uint8Array[]
}

/** Stores uploads beside the symbols, one per write id, and changes no symbol with them. */
export class Uploads {
  readonly #open = new Map<string, OpenUpload>()

  constructor(
    private readonly storage: Storage,
    private readonly room: RoomMaker,
  ) {}

  /** Requests may come twice, and all but the last in any order. */
  async receive(base: ObjectRecord, request: StageRequest): Promise<void> {
    if (request.growthBytes && !this.#open.get(request.writeId)?.nextSequence)
      await this.room.checkFits(request.growthBytes)
    // Room is made outside the body's lock, because the history that has to go may be this very body's.
    for (let mayMakeRoom = true; (await this.#receive(base, request, mayMakeRoom)) === 'no room'; )
      mayMakeRoom = await this.room.makeSome()
  }

  #receive(base: ObjectRecord, request: StageRequest, mayMakeRoom: boolean): Promise<'taken' | 'no room'> {
    const { writeId, bodyId, sequence } = request
    return this.storage.bodyLocks.run(bodyId, async () => {
      const known = this.storage.tables.deltas.get(writeId)
      // An earlier attempt sealed the same stripes under other nonces, so its late requests must not be stored.
      if (request.attempt !== (known?.attempt ?? '')) throw interrupted()
      if (known && known.phase !== DeltaRow.Phase.UPLOADING) return 'taken'
      this.#checkBase(base, request)

      const upload = this.#open.get(writeId) ?? this.#begin(base, request, known)
      if (sequence < upload.nextSequence || upload.early.has(sequence)) return 'taken'
      try {
        const { bytes, use } = roomFor(upload.delta, request)
        if (!(await this.storage.disk.hasRoom(bytes, use))) {
          if (mayMakeRoom && !(await this.#lacksOnlyRoomToCut(upload.delta, request))) return 'no room'
          this.room.noteRefused(upload.storedBytes + bytes, use)
          throw diskFull()
        }
        await this.#store(upload, base, request)
        return 'taken'
      } catch (error) {
        this.close(writeId)
        throw error
      }
    })
  }

  /** A large cut may not fit even with all history gone, so a peer that is not full gives up none for it. */
  async #lacksOnlyRoomToCut(delta: DeltaRow, { last, length }: StageRequest): Promise<boolean> {
    const cutBytes = last && !isWholeSymbol(delta.kind) ? (delta.base?.length ?? 0) - length : 0
    return (
      cutBytes > MAX_REMEMBERED_SHORTAGE_BYTES && this.storage.disk.hasRoom(MAX_REMEMBERED_SHORTAGE_BYTES)
    )
  }

  /** Makes all requests so far durable. The upload goes on meanwhile. */
  async checkpoint(writeId: string, attempt: string): Promise<void> {
    const { bodyLocks, tables, disk, clock } = this.storage
    const upload = this.#open.get(writeId)
    if (upload?.delta.attempt !== attempt || upload.nextSequence === 0) throw interrupted()
    const sequence = upload.nextSequence
    await this.#flush(upload)
    await bodyLocks.run(upload.delta.bodyId, async () => {
      if (this.#open.get(writeId) !== upload) throw interrupted()
      const { flushed } = upload.delta
      if (sequence <= (flushed?.sequence ?? 0)) return
      const delta = { ...upload.delta, flushed: { ...flushed, sequence, atMs: wholeMs(clock.now()) } }
      await disk.commit([tables.deltas.put(writeId, delta)])
      upload.delta = delta
    })
  }

  /** Reopens an upload for a new attempt, and discards all that came after the checkpoint. */
  async resume(
    base: ObjectRecord,
    from: UploadPosition,
    { writeId, attempt, endOffset }: Omit<ResumeRequest, 'from'>,
  ): Promise<void> {
    const { bodyLocks, tables, disk, clock } = this.storage
    await bodyLocks.run(tables.deltas.get(writeId)?.bodyId ?? '', async () => {
      const [known, open] = [tables.deltas.get(writeId), this.#open.get(writeId)]
      if (open?.delta.attempt === attempt) return
      if (!known || !holds(known, from) || known.objectId !== base.objectId || known.step !== base.step + 1)
        throw new Refusal(RefusalReason.FAILED, 'it has not kept the upload')
      this.#checkBase(base, known)
      this.close(writeId)
      if (this.#open.size >= MAX_OPEN_UPLOADS) throw busy('uploads are open')
      await open?.flushing?.catch(ignore)

      const { sequence } = from
      const flushed = { sequence, atMs: wholeMs(clock.now()), resumedFrom: from }
      const delta = { ...known, attempt, flushed }
      // Save the row before cutting the file, so that after a crash the row never claims bytes that are gone.
      await disk.commit([tables.deltas.put(writeId, delta)])
      const storedBytes = isWholeSymbol(delta.kind)
        ? endOffset
        : await forgetExtentsFrom(this.storage, writeId, sequence)
      // The file must still reach the checkpoint. Coded bytes look random, and a read past the end gives zeros.
      const tailBytes = Math.min(storedBytes, TAIL_BYTES)
      if ((await disk.read(writeId, storedBytes - tailBytes, tailBytes)).every((byte) => byte === 0))
        throw new Refusal(RefusalReason.FAILED, 'it has lost a part of the upload')
      await disk.truncate(writeId, storedBytes)
      this.#openAt(delta, { nextSequence: sequence, storedBytes, endOffset })
    })
  }

  keepOpen(writeId: string): void {
    const upload = this.#open.get(writeId)
    if (upload) upload.heardMs = this.storage.clock.elapsed()
  }

  /** A closed upload can be finished only after a resume, so dropping it breaks no promise to a writer. */
  isOpen(writeId: string): boolean {
    return this.#open.has(writeId)
  }

  close(writeId: string): void {
    this.#open.delete(writeId)
  }

  closeIdle(): void {
    for (const [writeId, { heardMs }] of this.#open) {
      if (this.storage.clock.elapsed() - heardMs > IDLE_UPLOAD_MS) this.close(writeId)
    }
  }

  #checkBase(base: ObjectRecord, { kind, bodyId }: Pick<StageRequest, 'kind' | 'bodyId'>): void {
    const { tables } = this.storage
    const known = tables.objects.get(base.objectId)?.committed ?? base
    if (kind === UploadKind.REPLACE) {
      const isNewest = (tables.bodies.intact(bodyId)?.revision ?? 0) <= base.revision
      if (isNewest && holdsBody(known, bodyId)) return
    } else if (known.step <= base.step) {
      if (kind === UploadKind.SWITCH) return
      const body = tables.bodies.get(bodyId)
      const isOnBase =
        kind === UploadKind.CREATE ? !body : headOf(body) === ownHolding(this.storage, base).writeId
      if (!isOnBase) throw missingSymbol(this.storage, base)
      if ((body?.pending.length ?? 0) >= MAX_PENDING_FOLDS) throw busy('writes wait to be folded in')
      return
    }
    throw new Refusal(RefusalReason.STALE, 'the object has changed')
  }

  #begin(base: ObjectRecord, request: StageRequest, known: DeltaRow | undefined): OpenUpload {
    const { tables, blockBytes } = this.storage
    const { writeId, bodyId, kind, sequence, last, extents } = request
    if (known || tables.garbage.has(writeId) || tables.bodies.intact(bodyId)?.blob === writeId)
      throw interrupted()
    if (this.#open.size >= MAX_OPEN_UPLOADS) throw busy('uploads are open')
    if (tables.staged.keys(MAX_STAGED_PER_OBJECT, `${base.objectId}/`).length === MAX_STAGED_PER_OBJECT) {
      throw busy('writes are staged for the object')
    }
    const creates = kind === UploadKind.CREATE
    const bytes = isWholeSymbol(kind) ? request.length : payloadBytes(extents)
    const delta: DeltaRow = {
      writeId,
      kind,
      phase: DeltaRow.Phase.UPLOADING,
      objectId: base.objectId,
      step: base.step + 1,
      moves: movesAfter(base),
      revision: creates ? 1 : base.revision + 1,
      bodyId,
      base: creates ? undefined : ownHolding(this.storage, base),
      length: 0,
      inline: sequence === 0 && last && bytes <= INLINE_BLOCKS * blockBytes,
      lengthBefore: 0,
      cutInline: false,
      attempt: '',
    }
    return this.#openAt(delta, { nextSequence: 0, storedBytes: 0, endOffset: 0 })
  }

  #openAt(delta: DeltaRow, start: Pick<OpenUpload, 'nextSequence' | 'storedBytes' | 'endOffset'>) {
    const heardMs = this.storage.clock.elapsed()
    const upload = { delta, early: new Set<number>(), unflushedBytes: 0, heardMs, ...start }
    this.#open.set(delta.writeId, upload)
    return upload
  }

  async #store(upload: OpenUpload, base: ObjectRecord, request: StageRequest): Promise<void> {
    const { tables, disk, voteState, blockBytes } = this.storage
    const { delta } = upload
    const { sequence, last, length, extents } = request
    const isSymbol = isWholeSymbol(delta.kind)
    for (const { offset, bytes } of extents)
      upload.endOffset = Math.max(upload.endOffset, offset + bytes.length)
    checkOrder(upload, request)

    const changes: RowChange[] = []
    const placed = runsOf(extents).map(({ offset, chunks }) => {
      const position = isSymbol ? offset : upload.storedBytes
      const runBytes = totalLength(chunks)
      upload.storedBytes += runBytes
      if (!isSymbol)
        changes.push(
          tables.extents.put(extentKey(delta.writeId, offset), { position, length: runBytes, sequence }),
        )
      return { offset: position, chunks }
    })
    if (delta.inline) {
      const blob = new Uint8Array(isSymbol ? length : upload.storedBytes)
      for (const { offset, chunks } of placed) blob.set(Buffer.concat(chunks), offset)
      changes.push(tables.blobs.put(delta.writeId, blob))
    } else {
      await this.#writeFile(upload, placed, last)
    }

    if (last) {
      // A small symbol belongs in a row, where `readSmall` finds it, even if a slow line brought it in pieces.
      const isSmall = length <= INLINE_BLOCKS * blockBytes
      const movesToRow = !delta.inline && isSymbol && delta.kind !== UploadKind.REPLACE && isSmall
      if (movesToRow) changes.push(tables.blobs.put(delta.writeId, await disk.read(delta.writeId, 0, length)))
      const whole = { ...delta, length, inline: delta.inline || movesToRow, flushed: undefined }
      await voteState.commit([...changes, ...this.#finish(whole, base)])
      this.close(delta.writeId)
      this.room.noteStored()
      // If this removal fails, the write fails and is dropped. A REPLACE has taken effect by now and cannot be dropped,
      // so it never moves to a row.
      if (movesToRow) await disk.remove(delta.writeId)
      return
    }
    if (changes.length > 0) await disk.commit(changes)
    upload.early.add(sequence)
    while (upload.early.delete(upload.nextSequence)) upload.nextSequence++
    this.keepOpen(delta.writeId)
  }

  async #writeFile(upload: OpenUpload, runs: Run[], last: boolean): Promise<void> {
    const { tables, disk, blockBytes } = this.storage
    const { delta } = upload
    if (upload.nextSequence === 0 && upload.early.size === 0) {
      // The row comes first, so that no crash leaves a file that nothing knows of.
      await disk.commit([tables.deltas.put(delta.writeId, delta), tables.staged.add(stagedKey(delta))])
      await disk.write(delta.writeId, 0, [])
    }
    for (const { offset, chunks } of runs) {
      await disk.write(delta.writeId, offset, chunks)
      upload.unflushedBytes += totalLength(chunks)
    }
    if (last || upload.unflushedBytes >= FLUSH_BLOCKS * blockBytes) {
      await upload.flushing
      const flushing = this.#flush(upload)
      if (last) await flushing
    }
  }

  /** A disk reports a failed write only once, so each flush is chained to the one before and fails with it. */
  #flush(upload: OpenUpload): Promise<void> {
    const flush = () => this.storage.disk.flush(upload.delta.writeId)
    upload.flushing = unattended(upload.flushing?.then(flush) ?? flush())
    upload.unflushedBytes = 0
    return upload.flushing
  }

  #finish(delta: DeltaRow, base: ObjectRecord): RowChange[] {
    const { tables } = this.storage
    const { writeId, bodyId } = delta
    if (delta.kind !== UploadKind.REPLACE) {
      return [
        tables.deltas.put(writeId, { ...delta, phase: DeltaRow.Phase.STAGED }),
        tables.staged.add(stagedKey(delta)),
      ]
    }
    const body = wholeBody(writeId, delta.inline, ownHolding(this.storage, base), base.revision)
    return [
      ...dropBody(this.storage, bodyId),
      tables.bodies.put(bodyId, body),
      tables.deltas.remove(writeId),
      tables.staged.remove(stagedKey(delta)),
    ]
  }
}

/** A whole symbol is stored as it will lie; a delta's ranges are packed together. */
function isWholeSymbol(kind: UploadKind): boolean {
  return kind !== UploadKind.UPDATE && kind !== UploadKind.REFRESH
}

/**
 * Whether the requests before `position` are durable, and still those of its attempt. A later attempt that resumed at
 * that very position has kept them, but one that resumed earlier has replaced some.
 */
function holds({ attempt, flushed }: DeltaRow, position: UploadPosition): boolean {
  if (!flushed) return false
  if (attempt === position.attempt) return position.sequence <= flushed.sequence
  return (
    flushed.resumedFrom?.attempt === position.attempt && flushed.resumedFrom.sequence === position.sequence
  )
}

/** Folding a delta needs room too: for what the symbol gains, or for the history's copy of what it loses. */
function roomFor(delta: DeltaRow, { extents, last, length }: StageRequest): { bytes: number; use: RoomUse } {
  const resizing = last && !isWholeSymbol(delta.kind) ? Math.abs(length - (delta.base?.length ?? 0)) : 0
  const bytes = payloadBytes(extents)
  return { bytes: bytes + resizing, use: delta.inline && resizing <= bytes ? 'row' : 'file' }
}

function checkOrder({ nextSequence, early, endOffset }: OpenUpload, request: StageRequest): void {
  const { sequence, last, length } = request
  const isInOrder = last
    ? sequence === nextSequence && early.size === 0
    : sequence < nextSequence + MAX_UPLOAD_REORDERING
  if (!isInOrder) throw new Refusal(RefusalReason.FAILED, 'part of the upload is missing')
  if (last && endOffset > length)
    throw new Refusal(RefusalReason.MALFORMED, 'the upload is longer than it says')
}

function runsOf(extents: Extent[]): Run[] {
  const runs: Run[] = []
  let end = -1
  for (const { offset, bytes } of extents.toSorted((a, b) => a.offset - b.offset)) {
    if (offset === end) runs.at(-1)?.chunks.push(bytes)
    else runs.push({ offset, chunks: [bytes] })
    end = offset + bytes.length
  }
  return runs
}

function interrupted(): Refusal {
  return new Refusal(RefusalReason.FAILED, 'the upload was interrupted')
}

function busy(what: string): Refusal {
  return new Refusal(RefusalReason.BUSY, `too many ${what}`)
}
