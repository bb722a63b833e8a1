export interface CodeParameters {
  k: number
  r: number
  w: number
  n: number
}

/** `member` holds symbols, reads and writes; `storage` only holds; `client` only reads and writes. */
export type Role = 'member' | 'storage' | 'client'

export interface Progress {
  /** Bytes of content dealt with so far. Falls back when a write starts again on other peers. */
  doneBytes: number
  /** Absent while the size is unknown, as for a stream. */
  totalBytes?: number
}

export interface OperationOptions {
  signal?: AbortSignal
  onProgress?: (progress: Progress) => void
}

/**
 * What to store. A write may have to start again on other peers, so a large stream is best given as a
 * function that opens it afresh. A plain stream is kept, encrypted, in a temporary file meanwhile.
 */
export type Content = Uint8Array | string | AsyncIterable<Uint8Array> | (() => AsyncIterable<Uint8Array>)

export interface ChangeOptions extends OperationOptions {
  /** Change the object only if it is at this version; 0 means only if it is absent. */
  ifVersion?: number
}

export interface PatchOptions extends ChangeOptions {
  /** Where the content goes. A gap after the end of the object is filled with zeros. */
  offset: number
}

export interface ReadOptions extends OperationOptions {
  /** Fail, rather than return an `unsettled` version. */
  strict?: boolean
}

export interface GetOptions extends ReadOptions {
  offset?: number
  length?: number
  /** An earlier version, from the object's history. */
  version?: number
}

export interface ObjectInfo {
  name: string
  version: number
  size: number
  /** When this version was written, by its writer's clock, in ISO 8601. */
  modified: string
  /** A newer write may have taken effect, and too few peers are there to find out. */
  unsettled: boolean
}

/** One version of an object. Iterate to stream the requested range; every chunk is verified first. */
export interface Download extends ObjectInfo, AsyncIterable<Uint8Array> {
  /** The requested range in one buffer. */
  bytes(): Promise<Uint8Array>
  /** Once the content has been read: the peers whose bad symbols the read went around. */
  damagedPeers: string[]
}

export interface WriteResult {
  name: string
  version: number
  size: number
  /** The peers that took the write, even if it had no bytes for them. */
  peersWritten: string[]
  /** Bytes of symbols or deltas handed to those peers. */
  bytesSent: number
  /** `bytesSent`, by peer name. */
  bytesSentTo: Record<string, number>
}

export interface RemoveResult {
  name: string
  /** The deletion's own version. */
  version: number
}

export interface MoveResult {
  from: string
  name: string
  version: number
  size: number
}

export interface HistoryEntry {
  version: number
  /** Only a `content` version can be read or restored. */
  kind: 'content' | 'deleted' | 'moved'
  size: number
  modified: string
}

export interface RestoreOptions extends ChangeOptions {
  /** The default is the newest version with content before the current one. */
  version?: number
}

export interface RestoreResult extends WriteResult {
  restoredVersion: number
}

export interface RefreshOptions extends OperationOptions {
  /** Also the objects whose slack is already random, as after a theft. */
  all?: boolean
}

export interface RefreshReport {
  objects: number
  refreshed: number
  /** The size of the refreshed objects. */
  bytes: number
}

export interface ScrubOptions extends OperationOptions {
  repair?: boolean
  /** With `repair`: let rolled-back peers vote as they are, if too few others are left to rebuild them from. */
  force?: boolean
}

/** What a scrub found on one peer. The counts are of objects. */
export interface PeerHealth {
  name: string
  /** False if it missed any part of the scrub, and so was not checked in full. */
  reachable: boolean
  /** It was wiped or restored from a backup. */
  rolledBack: boolean
  corruptSymbols: number
  missingSymbols: number
  corruptRecords: number
  /** Records that it has not heard of yet. That is no damage: a peer that was away has some. */
  outdatedRecords: number
  /** Whether any of the damage is still there. */
  damaged: boolean
}

export interface ScrubReport {
  objects: number
  bytes: number
  peers: PeerHealth[]
  /** Objects that could not be read from the reachable peers: by name, or by id if that is lost too. */
  unreadable: string[]
  /** Whether no damage is left. */
  healthy: boolean
}

export interface MemberStatus {
  name: string
  id: string
  role: Role
  /** Which symbol it holds, from 0 to n − 1. Absent for a member that holds none. */
  slot?: number
  reachable: boolean
  /** Set while it does not vote, because it was wiped or restored from a backup. */
  rebuilding?: boolean
}

export interface Traffic {
  /** Bytes of protocol frames on the network since this node started. */
  bytesSent: number
  bytesReceived: number
}

export interface StoreStatus {
  /** This node's member name. */
  self: string
  code: CodeParameters
  epoch: number
  canRead: boolean
  canWrite: boolean
  /** The n members that hold symbols. */
  peers: MemberStatus[]
  /** The members that hold none. */
  clients: MemberStatus[]
  traffic: Traffic
}

/** Names are `/`-separated and compared in NFC. Failures are `StoreError`s with stable names. */
export interface Store {
  /** Creates or replaces an object. Only the stripes that differ are sent. */
  put(name: string, content: Content, options?: ChangeOptions): Promise<WriteResult>
  /** Overwrites part of an existing object, growing it if need be. */
  patch(name: string, content: Content, options: PatchOptions): Promise<WriteResult>
  get(name: string, options?: GetOptions): Promise<Download>
  stat(name: string, options?: ReadOptions): Promise<ObjectInfo>
  /** The object called `folder`, if any, and all under `folder/`, sorted by name. */
  list(folder?: string, options?: ReadOptions): AsyncIterable<ObjectInfo>
  remove(name: string, options?: ChangeOptions): Promise<RemoveResult>
  /** Gives an object another name, which must be free. No content moves; the history stays with the old name. */
  move(from: string, to: string, options?: ChangeOptions): Promise<MoveResult>
  /** The versions still kept, newest first. Deleted objects have a history too. */
  history(name: string, options?: ReadOptions): Promise<HistoryEntry[]>
  /** Writes an earlier version's content as a new version. */
  restore(name: string, options?: RestoreOptions): Promise<RestoreResult>
  /** Checks every record and current symbol on the reachable peers. Damage is reported, not thrown. */
  scrub(options?: ScrubOptions): Promise<ScrubReport>
  /** Gives symbols fresh random slack. It needs all n peers, and ends the history of what it refreshes. */
  refresh(options?: RefreshOptions): Promise<RefreshReport>
  /** This peer's own symbol of the object: all that its disk holds of the content. */
  inspect(name: string, options?: OperationOptions): Promise<SymbolDownload>
  status(options?: OperationOptions): Promise<StoreStatus>
}

export interface SymbolDownload extends AsyncIterable<Uint8Array> {
  name: string
  version: number
  /** This peer's member name. */
  peer: string
  slot: number
  symbolBytes: number
}
