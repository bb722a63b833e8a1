import {
  type BodyRow,
  type DeltaRow,
  type Extent,
  type JournalRow,
  type ObjectRecord,
  type Range,
  RefusalReason,
  type SmallRead,
  UploadKind,
} from '../schema/index.ts'
import { joined } from '../support/bytes.ts'
import { totalLength } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'
import { foldedOf, missingSymbol } from './bodies.ts'
import { addDelta, type SymbolWindow, stepBack, stepForward, zeroFrom } from './deltas.ts'
import { keptLength, ownHolding, readBlob, type Storage } from './storage.ts'

/** How to get from the stored symbol to the one that was asked for. */
interface DeltaChain {
  /** A write that is part-way folded in. */
  unfinished?: { delta: DeltaRow; journal: JournalRow }
  forward: DeltaRow[]
  back: DeltaRow[]
}

/** Ranges of this peer's symbol as of its holding in `record`: exactly that, or a refusal. */
export function readSymbol(storage: Storage, record: ObjectRecord, ranges: Range[]): Promise<Uint8Array> {
  return storage.bodyLocks.run(record.bodyId, async () => {
    const holding = ownHolding(storage, record)
    if (holding.writeId === '') return joined(ranges.map(({ length }) => new Uint8Array(length)))

    const body = storage.tables.bodies.get(record.bodyId)
    const chain = body && findDeltaChain(storage, record.bodyId, body, holding.writeId, holding.length)
    if (!chain) throw missingSymbol(storage, record)

    const parts: Uint8Array[] = []
    for (const range of ranges) {
      const window = await readStored(storage, body, range)
      await follow(storage, chain, window)
      zeroFrom(window, holding.length)
      parts.push(window.bytes)
    }
    return joined(parts)
  })
}

/** The small symbols end to end, without their pending writes. Zeros stand in for one that is not in a row. */
export function readSmallSymbols({ tables }: Storage, reads: SmallRead[]): Uint8Array {
  const bytes = new Uint8Array(totalLength(reads))
  let at = 0
  for (const { bodyId, length } of reads) {
    const body = tables.bodies.intact(bodyId)
    const stored = body?.inline ? tables.blobs.intact(body.blob) : undefined
    if (stored) bytes.set(stored.subarray(0, length), at)
    at += length
  }
  return bytes
}

/** Overwrites bad bytes. It refuses if the stored symbol is no longer the one that the repair was computed for. */
export function repairSymbol(storage: Storage, record: ObjectRecord, extents: Extent[]): Promise<void> {
  const { tables, disk } = storage
  return storage.bodyLocks.run(record.bodyId, async () => {
    const holding = ownHolding(storage, record)
    const body = tables.bodies.get(record.bodyId)
    if (!body || foldedOf(body).writeId !== holding.writeId || body.pending.length > 0) {
      throw missingSymbol(storage, record)
    }
    const { length } = foldedOf(body)
    if (extents.some(({ offset, bytes }) => offset + bytes.length > Math.min(length, holding.length))) {
      throw new Refusal(RefusalReason.MALFORMED, 'a repair reaches past the end of the symbol')
    }
    if (body.inline) {
      const { bytes } = await readStored(storage, body, { offset: 0, length })
      for (const extent of extents) bytes.set(extent.bytes, extent.offset)
      return disk.commit([tables.blobs.put(body.blob, bytes)])
    }
    for (const { offset, bytes } of extents) await disk.write(body.blob, offset, [bytes])
    return disk.flush(body.blob)
  })
}

/** The symbol as it lies on disk, before any pending write. */
export async function readStored(storage: Storage, body: BodyRow, range: Range): Promise<SymbolWindow> {
  const { offset, length } = range
  const isEmpty = body.inline && foldedOf(body).length === 0
  const blob = { name: body.blob, inline: body.inline }
  return { offset, bytes: isEmpty ? new Uint8Array(length) : await readBlob(storage, blob, offset, length) }
}

function findDeltaChain(storage: Storage, bodyId: string, body: BodyRow, writeId: string, length: number) {
  const { deltas, journals } = storage.tables
  const chain: DeltaChain = { forward: [], back: [] }
  let at = foldedOf(body)
  let pending = body.pending

  const journal = journals.get(bodyId)
  if (journal) {
    const delta = deltas.require(pending[0] ?? '')
    chain.unfinished = { delta, journal }
    at = delta
    pending = pending.slice(1)
  }
  for (const next of pending.slice(0, pending.indexOf(writeId) + 1)) {
    const delta = deltas.require(next)
    chain.forward.push(delta)
    at = delta
  }
  // Each step goes to a lower revision, so this ends.
  while (at.writeId !== writeId) {
    const delta = at.writeId === body.oldestWriteId ? undefined : deltas.get(at.writeId)
    if (!delta?.base || delta.kind === UploadKind.REFRESH) return undefined
    chain.back.push(delta)
    at = { writeId: delta.base.writeId, length: delta.lengthBefore }
  }
  return at.length >= length ? chain : undefined
}

async function follow(storage: Storage, chain: DeltaChain, window: SymbolWindow): Promise<void> {
  const { unfinished, forward, back } = chain
  if (unfinished) {
    const { delta, journal } = unfinished
    if (journal.cuts) zeroFrom(window, keptLength(delta))
    for (const { offset, bytes } of journal.extents) {
      const start = Math.max(offset, window.offset)
      const end = Math.min(offset + bytes.length, window.offset + window.bytes.length)
      if (start < end) window.bytes.set(bytes.subarray(start - offset, end - offset), start - window.offset)
    }
    await addDelta(storage, delta, window, journal.doneOffset)
  }
  for (const delta of forward) await stepForward(storage, delta, window)
  for (const delta of back) await stepBack(storage, delta, window)
}
