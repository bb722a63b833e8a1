import type { Progress } from '../../../protocol/api.ts'
import type { Offer } from '../../../protocol/schema/index.ts'
import type { LocalBytes } from '../../os/partial-file.ts'
import type { LocalReader } from '../local/local-reader.ts'
import type { Local } from '../plan/entries.ts'
import type { LeavingOut } from '../rules/leaving-out.ts'
import type { Digest } from '../state/blocks.ts'

/** One content that a download needs. */
export interface Wanted {
  /** As in the store. */
  name: string
  size: number
  /** A `Digest`'s hash. The download checks a parcel's content against it at the end. */
  hash: string
  /** The member that made the edit. */
  author?: string
  /** The folder that it is for, and the path there of a file that is probably much the same. */
  folder: SharedFolder
  like?: string
  /** What an interrupted download has left. Nothing in it is trusted. */
  partial?: LocalBytes
  signal: AbortSignal
  onProgress(progress: Progress): void
}

/** Where offers come from: a neighbour's folder, or a parcel. */
export interface Source {
  /** The member that holds the edits, or that sent the parcel. */
  readonly member: { id: string; name: string }
  /** A parcel has its content with it. A neighbour is asked for it. */
  read?(wanted: Wanted): AsyncIterable<Uint8Array>
}

/** A synced folder, as direct exchange and parcels see it. Names are those of the store, and paths are the folder's. */
export interface SharedFolder {
  readonly prefix: string
  /** False while it is paused, halted or starting. It then gives and takes nothing. */
  readonly isSharing: boolean
  /** The rules as of the last rescan. */
  readonly leavingOut: LeavingOut | undefined
  /** Opens a synced file or link that had this content when sync last read it. The caller closes it. */
  openContent(hash: string): LocalReader | undefined
  /** The files in the directory, to look for bytes that need not be fetched. */
  files(): Iterable<[path: string, local: Local]>
  openFile(path: string): LocalReader | undefined
  /** The block hashes of a large synced file, if the ledger has them. */
  digestOf(hash: string): Digest | undefined

  /** The edits that this member holds and may pass on, and that it does not know to be in the store. */
  unstored(): Iterable<Offer>
  /** Calls the listener soon after `unstored` or `isSharing` may have changed. Gives a function that ends this. */
  onChange(listener: () => void): () => void
  /** Checks the offer and weighs it. One that is malformed, or not for this folder, is ignored. */
  consider(source: Source, offer: Offer): void
  /** Whether the folder has yet to take that edit, and means to. */
  awaits(offer: Offer): boolean
  /** Whether that edit, or one that has seen it, is known to be in the store. */
  isStored(offer: Offer): boolean
  /** Whether a rule now keeps that edit on this laptop. */
  withholds(offer: Offer): boolean
  /** Forgets all that the source has offered. */
  withdraw(source: Source): void
  /** The names of the other members that are known to hold that unstored edit. */
  membersWith(offer: Offer): readonly string[]
  /** For the status: the edits that this member has in parcels at that holder, in place of those noted before. */
  noteParcels(holder: string, offers: Offer[]): void
}
