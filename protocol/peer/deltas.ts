import { xorInto } from '../../codec/fields/binary.ts'
import type { RowChange } from '../environment.ts'
import { MAX_PAYLOAD_BYTES, ROWS_PER_CLEANUP } from '../limits.ts'
import type { DeltaRow } from '../schema/index.ts'
import { fromSortable, sortable } from '../support/ids.ts'
import { cutBlobName, keptLength, readBlob, type Storage } from './storage.ts'

const EXTENTS_PER_SCAN = 32

interface StoredExtent {
  offset: number
  position: number
  length: number
  sequence: number
}

/** Bytes of a symbol, and where in it they start. */
export interface SymbolWindow {
  offset: number
  bytes: Uint8Array
}

export function extentKey(writeId: string, offset: number): string {
  return `${writeId}/${sortable(offset)}`
}

export function stagedKey({ objectId, writeId }: { objectId: string; writeId: string }): string {
  return `${objectId}/${writeId}`
}

/** The ranges that a delta changes and that start in [from, to), in order. */
export function* extentsOf(
  { tables }: Storage,
  writeId: string,
  from: number,
  to = Infinity,
): Generator<StoredExtent> {
  for (let next = from; ; ) {
    const keys = tables.extents.keys(EXTENTS_PER_SCAN, `${writeId}/`, extentKey(writeId, next))
    for (const key of keys) {
      const offset = fromSortable(key.slice(writeId.length + 1))
      if (offset >= to) return
      yield { offset, ...tables.extents.require(key) }
      next = offset + 1
    }
    if (keys.length < EXTENTS_PER_SCAN) return
  }
}

/** Removes the extents of request `first` and later. Returns where the others end in the upload's file. */
export async function forgetExtentsFrom(storage: Storage, writeId: string, first: number): Promise<number> {
  const { tables, disk } = storage
  const changes: RowChange[] = []
  let end = 0
  for (const { offset, position, length, sequence } of extentsOf(storage, writeId, 0)) {
    if (sequence < first) end = Math.max(end, position + length)
    else changes.push(tables.extents.remove(extentKey(writeId, offset)))
    if (changes.length === ROWS_PER_CLEANUP) await disk.commit(changes.splice(0))
  }
  if (changes.length > 0) await disk.commit(changes)
  return end
}

/** Adds a delta's extents from `fromOffset` on to the window. Adding them again takes them off. */
export async function addDelta(
  storage: Storage,
  delta: DeltaRow,
  window: SymbolWindow,
  fromOffset = 0,
): Promise<void> {
  const end = window.offset + window.bytes.length
  // No extent is longer than one message, so none that starts earlier reaches the window.
  const from = Math.max(fromOffset, window.offset - MAX_PAYLOAD_BYTES)
  for (const extent of extentsOf(storage, delta.writeId, from, end)) {
    const start = Math.max(extent.offset, window.offset)
    const length = Math.min(extent.offset + extent.length, end) - start
    if (length <= 0) continue
    const blob = { name: delta.writeId, inline: delta.inline }
    const bytes = await readBlob(storage, blob, extent.position + start - extent.offset, length)
    xorInto(window.bytes.subarray(start - window.offset), bytes)
  }
}

export function zeroFrom(window: SymbolWindow, offset: number): void {
  // On Node 20, a buffer's `fill` throws for a start past 4 GiB, where `subarray` just gives nothing.
  window.bytes.subarray(Math.max(0, offset - window.offset)).fill(0)
}

/** Turns a window of the symbol before a write into the same window after it. */
export async function stepForward(storage: Storage, delta: DeltaRow, window: SymbolWindow): Promise<void> {
  zeroFrom(window, keptLength(delta))
  await addDelta(storage, delta, window)
}

/** The reverse, for a write that has been folded in, and whose cut-off bytes are therefore kept. */
export async function stepBack(storage: Storage, delta: DeltaRow, window: SymbolWindow): Promise<void> {
  await addDelta(storage, delta, window)
  const kept = keptLength(delta)
  const start = Math.max(kept, window.offset)
  const length = Math.min(delta.lengthBefore, window.offset + window.bytes.length) - start
  if (length <= 0) return
  const cut = { name: cutBlobName(delta.writeId), inline: delta.cutInline }
  window.bytes.set(await readBlob(storage, cut, start - kept, length), start - window.offset)
}

/** Forgets a delta at once. Its extents and blobs go with the next clean-up. */
export function discard({ tables }: Storage, writeId: string, objectId?: string): RowChange[] {
  const changes = [tables.deltas.remove(writeId), tables.garbage.add(writeId)]
  return objectId === undefined
    ? changes
    : [...changes, tables.staged.remove(stagedKey({ objectId, writeId }))]
}
