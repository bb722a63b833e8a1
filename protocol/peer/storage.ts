import type { Configuration } from '../configuration.ts'
import type { Clock, Disk, Log } from '../environment.ts'
import { holdingOf } from '../records.ts'
import type { Holding, ObjectRecord } from '../schema/index.ts'
import type { Locks } from '../support/locks.ts'
import type { Tables } from '../tables/tables.ts'
import type { VoteState } from './vote-state.ts'

/** A member's place in the store, as it is now. */
export interface Place {
  readonly configuration: Configuration
  /** Its slot in the shape of that epoch, if it has ever had one. */
  slotIn(codedIn: number): number | undefined
}

/** What the parts of a peer share. */
export interface Storage {
  place: Place
  blockBytes: number
  disk: Disk
  tables: Tables
  voteState: VoteState
  clock: Clock
  log: Log
  /** Guards a body's row, symbol and deltas. */
  bodyLocks: Locks
}

export function ownHolding({ place }: Storage, record: ObjectRecord): Holding {
  return holdingOf(record, place.slotIn(record.codedIn))
}

/** The bytes of a symbol or a delta: a row if small, else a file. */
interface Blob {
  name: string
  inline: boolean
}

/** A fresh buffer, zero past the blob's end. */
export async function readBlob(storage: Storage, blob: Blob, position: number, length: number) {
  if (!blob.inline) return storage.disk.read(blob.name, position, length)
  const bytes = new Uint8Array(length)
  bytes.set(storage.tables.blobs.require(blob.name).subarray(position, position + length))
  return bytes
}

/** Names the blob with the bytes that a write cut off the symbol. */
export function cutBlobName(writeId: string): string {
  return `${writeId}-cut`
}

/** How many bytes of the old symbol a write keeps. It cuts the rest, and then adds its delta. */
export function keptLength(write: { base?: Holding; length: number }): number {
  return Math.min(write.base?.length ?? 0, write.length)
}
