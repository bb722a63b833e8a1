import type { CodeParameters } from '../codec/parameters.ts'

export type { CodeParameters }

/** `member` holds symbols, reads and writes; `storage` only holds; `client` only reads and writes. */
export type Role = 'member' | 'storage' | 'client'

export interface Progress {
  /** Bytes of content dealt with so far. Falls back when a write starts again on other peers. */
  doneBytes: number
  /** Absent while the size is unknown, as for a stream. */
  totalBytes?: number
  /** The part of `doneBytes` that did not have to move, because it was unchanged or an earlier try had moved it. */
  skippedBytes?: number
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
  /** Change it only if this is the name's newest version, which may be a deletion. 0 means that the name was never used. */
  ifLatest?: number
}

export interface RemoveOptions extends ChangeOptions {
  /** Belong to the deletion, and so are kept for good. With them and `ifLatest`, the object need not exist. */
  attributes?: Attributes
}

export interface MoveOptions extends ChangeOptions {
  /** Like `ifLatest`, for the new name. */
  ifTargetLatest?: number
  /** Replace the object's attributes. */
  attributes?: Attributes
  /** Belong to the version that ends the old name. */
  leavingAttributes?: Attributes
}

export interface HistoryOptions extends ReadOptions {
  /** Give each version's attributes too. */
  withAttributes?: boolean
}

/** A few short strings that are sealed with an object's name: at most 2 KiB as JSON. */
export type Attributes = Record<string, string>

export interface PutOptions extends ChangeOptions {
  /** Belong to this version. Without them a put leaves none, and a patch keeps the old ones. */
  attributes?: Attributes
  /** The length of content that is a stream, if it is known. It only places the write among others, and shows in progress. */
  size?: number
}

export interface PatchOptions extends PutOptions {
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
  /**
   * Offers what the caller already has at that place in the object. A stripe is fetched only if the offer
   * differs from it, so the offer may be short, stale or wrong. This is how an interrupted download goes on.
   */
  reuse?: (offset: number, length: number) => Promise<Uint8Array | undefined>
}

export interface ObjectInfo {
  name: string
  version: number
  size: number
  /** When this version was written, by its writer's clock, in ISO 8601. */
  modified: string
  /** A newer write may have taken effect, and too few peers are there to find out. */
  unsettled: boolean
  /** Absent if there are none. */
  attributes?: Attributes
}

/** A committed version of one name. */
export interface FeedEntry {
  /** The same for every version of the name. A deletion has no name, so this is how to tell whose it is. */
  id: string
  version: number
  /** Absent if the object was deleted or moved away. */
  object?: ObjectInfo & {
    /** Stays the same through updates and renames, until the object is deleted. */
    bodyId: string
  }
  /** Of a deletion, if it has any. */
  attributes?: Attributes
}

export interface FeedOptions extends OperationOptions {
  /** From the last page. Without it, the feed begins with every name that was ever used. */
  cursor?: string
  /** If nothing has changed, wait up to this long for a change. At most 30 s are used. */
  waitMs?: number
}

export interface FeedPage {
  /** A version may come twice, or after a later one: keep the highest for each id. */
  entries: FeedEntry[]
  /** It outlives restarts. */
  cursor: string
  /** Whether the pages so far show every write that was acknowledged before this call. */
  complete: boolean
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
  /** Only with `withAttributes`. */
  attributes?: Attributes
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
  /** With `repair`: let rolled-back peers vote as they are, if too few others are left, or a rebuild leaves symbols out. */
  force?: boolean
}

/** What a scrub found on one peer. The counts are of objects. */
export interface PeerHealth {
  name: string
  /** False if it missed any part of the scrub, and so was not checked in full. */
  reachable: boolean
  /** It was wiped or restored from a backup. */
  rolledBack: boolean
  /** Set if its files may be a copy, and too few peers were there to clear it. */
  doubted?: boolean
  /** Set if it answered, but could not list its records: its reason. */
  failure?: string
  corruptSymbols: number
  missingSymbols: number
  corruptRecords: number
  /** Records that it has not heard of yet. That is no damage: a peer that was away has some. */
  outdatedRecords: number
  /** Whether any of the damage is still there. */
  damaged: boolean
}

/** An object of which the peers held two histories, after a rollback that no peer could see. */
export interface SplitReport {
  name: string
  /** The new objects that hold the content of the branches which did not keep the name. */
  copies: string[]
  mended: boolean
  /** Why a repair could not mend it. */
  problem?: string
}

export interface ScrubReport {
  objects: number
  bytes: number
  peers: PeerHealth[]
  /** Objects that could not be read from the reachable peers: by name, or by id if that is lost too. */
  unreadable: string[]
  /** Absent if there are none. */
  splits?: SplitReport[]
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
  /** The version of rwmesh that it last said it runs. Absent if this node has not heard it since it started. */
  release?: string
  /** Set while it does not vote, because it was wiped or restored from a backup, or may have been. */
  rebuilding?: boolean
  /** With `rebuilding`: its files may be a copy, but it is not known to have lost anything. Other peers will clear it. */
  doubted?: boolean
  /** It was cleared by so few peers that it reads and writes, but takes no part in changes of the fleet yet. */
  provisional?: boolean
  /** Set while two nodes run with its identity. At most one of them votes. */
  runsTwice?: boolean
  /** Set while its disk takes no more content. Release 0.1.0 does not say. */
  full?: boolean
  /** While it is away: when this node last heard it, in ISO 8601. Absent if it has not since it started. */
  lastSeen?: string
  /** It was revoked, and its slot waits for `replace` or `reshape`. */
  revoked?: boolean
  /** A reshape under way removes it. */
  leaving?: boolean
}

export interface Traffic {
  /** Bytes of protocol frames on the network since this node started. */
  bytesSent: number
  bytesReceived: number
}

/** In bytes a second, for all of a node's traffic with other members. `Infinity` means no limit. */
export interface RateLimits {
  uploadLimit?: number
  downloadLimit?: number
}

/** Progress, and how fast it is made. All counts are of content, which the code turns into more bytes on the network. */
export interface TimedProgress extends Progress {
  bytesPerSecond: number
  /** Absent while the size is unknown, or nothing moves. */
  secondsLeft?: number
}

/** One direction of a node's traffic. */
export interface DirectionStatus {
  /** On the network over the last few seconds, with what it serves to others. */
  bytesPerSecond: number
  /** Absent if there is none. */
  limit?: number
  /** This node's own writes, or reads, that are under way. Absent if there are none. */
  progress?: TimedProgress & { objects: number }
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
  /** Absent in the answer of an older node. */
  transfers?: { upload: DirectionStatus; download: DirectionStatus }
  /** How many more peers may go away before reads, or writes, stop. Below 0: how many must come back. */
  margin: { read: number; write: number }
  /** How many peers must still join before a new store takes writes. */
  missing: number
  /** Set while a reshape is under way. `code` is the new code. */
  reshaping?: { from: CodeParameters }
  /** This node's latest scrub since it started, asked for or not. `finished` is in ISO 8601. */
  lastScrub?: { finished: string; report: ScrubReport }
}

/** Totals over all current objects. */
export interface Survey {
  objects: number
  bytes: number
  /** The part that has the code's unconditional n − w secrecy. */
  secretBytes: number
  /** The part that a reshape under way has yet to switch. */
  unswitchedBytes: number
}

export interface InviteOptions extends OperationOptions {
  /** The default is `member`. */
  role?: Role
  /** The default is 24. */
  validHours?: number
  /** Let the newcomer in even with only r peers. Every peer that is away then must be gone for good. */
  force?: boolean
}

export interface Invitation {
  /** The secret to hand over. It works once, while this node runs. */
  invite: string
  role: Role
  /** ISO 8601. */
  expires: string
}

export interface ReshapeOptions extends OperationOptions {
  /** The default is the present code. */
  code?: CodeParameters
  /** Spares that get a slot. */
  add?: string[]
  /** Peers that leave the store. */
  remove?: string[]
}

export interface ReshapeReport {
  code: CodeParameters
  epoch: number
  /** The members that hold symbols now, by slot. */
  peers: string[]
  /** What this call switched. Another member may have done a part. */
  objects: number
  bytes: number
}

export interface RevokeReport {
  name: string
  role: Role
  epoch: number
  keyEpoch: number
  /** Whether it held a slot, which now waits for `replace` or `reshape`. */
  heldSlot: boolean
  /** Members that have not heard yet. Each does when it next meets one that has. */
  untold: string[]
}

export interface ReplaceOptions extends OperationOptions {
  /** Go ahead with only r peers. Every peer that is away now must be gone for good. */
  force?: boolean
}

export interface ReplaceReport {
  old: string
  name: string
  epoch: number
  /** Of the scrub that rebuilt the slot. */
  objects: number
  bytes: number
}

/** Changes of who belongs to the store, and of its code. */
export interface Fleet {
  /** Makes a secret that lets one new member in. */
  invite(options?: InviteOptions): Promise<Invitation>
  /** Shuts a member out, and starts a new key epoch. */
  revoke(name: string, options?: OperationOptions): Promise<RevokeReport>
  /** Revokes `old`, and rebuilds its slot on a spare. Call it again to resume. */
  replace(old: string, spare: string, options?: ReplaceOptions): Promise<ReplaceReport>
  /** Switches every object to another code or other peers, which ends their history. Call it again to resume. */
  reshape(options?: ReshapeOptions): Promise<ReshapeReport>
}

/** Names are `/`-separated and compared in NFC. Failures are `StoreError`s with stable names. */
export interface Store extends Fleet {
  /** Creates or replaces an object. Only the stripes that differ are sent. */
  put(name: string, content: Content, options?: PutOptions): Promise<WriteResult>
  /** Overwrites part of an existing object, growing it if need be. */
  patch(name: string, content: Content, options: PatchOptions): Promise<WriteResult>
  get(name: string, options?: GetOptions): Promise<Download>
  stat(name: string, options?: ReadOptions): Promise<ObjectInfo>
  /** The object called `folder`, if any, and all under `folder/`, sorted by name. */
  list(folder?: string, options?: ReadOptions): AsyncIterable<ObjectInfo>
  /** What has been committed since the cursor. Its cost goes with the changes, not with the store. */
  changes(options?: FeedOptions): Promise<FeedPage>
  remove(name: string, options?: RemoveOptions): Promise<RemoveResult>
  /** Gives an object another name, which must be free. No content moves; the history stays with the old name. */
  move(from: string, to: string, options?: MoveOptions): Promise<MoveResult>
  /** The versions still kept, newest first. Deleted objects have a history too. */
  history(name: string, options?: HistoryOptions): Promise<HistoryEntry[]>
  /** Writes an earlier version's content as a new version. */
  restore(name: string, options?: RestoreOptions): Promise<RestoreResult>
  /** Checks every record and current symbol on the reachable peers. Damage is reported, not thrown. */
  scrub(options?: ScrubOptions): Promise<ScrubReport>
  /** Gives symbols fresh random slack. It needs all n peers, and ends the history of what it refreshes. */
  refresh(options?: RefreshOptions): Promise<RefreshReport>
  /** This peer's own symbol of the object: all that its disk holds of the content. */
  inspect(name: string, options?: OperationOptions): Promise<SymbolDownload>
  status(options?: OperationOptions): Promise<StoreStatus>
  /** Adds up what a listing of the whole store shows. It reads no content. */
  survey(options?: OperationOptions): Promise<Survey>
}

export interface SymbolDownload extends AsyncIterable<Uint8Array> {
  name: string
  version: number
  /** This peer's member name. */
  peer: string
  slot: number
  symbolBytes: number
}
