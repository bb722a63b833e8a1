export type EntryKind = 'file' | 'link' | 'folder'

/** Something by which sync knows a file again under another name. */
export type Trait = `${'identity' | 'content' | 'size'} ${EntryKind} ${string}`

/** What is on this disk at one path. A link's content is its target. */
export interface Local {
  kind: EntryKind
  /** Survives a rename. */
  identity: string
  size: number
  mtimeMs: number
  ctimeMs: number
  executable: boolean
  /** Its mode gives nothing to the group or to others. */
  isPrivate?: boolean
  /** Of the content, once it has been read. */
  hash?: string
  /** It was read so soon after a change that another change could have left the same times. */
  unsure?: boolean
  /** Its name on the disk, where that is not in NFC. */
  spelling?: string
  /** Why nothing can be known of it, or of anything inside it. */
  blocked?: string
  /** It is blocked because another disk is mounted there. */
  isMount?: boolean
  /** If it is blocked for its name: the identities of the files that it is or holds. */
  hides?: Trait[]
  /** A folder that could not be removed, because it holds something that is left out. */
  occupied?: boolean
}

/** What is in the store at one path. Only an empty folder has an object. */
export interface Remote {
  kind: EntryKind
  version: number
  size: number
  mtimeMs: number
  /** Absent, like `author`, for an object that was stored with `put`. */
  executable?: boolean
  author?: string
  bodyId?: string
  hash?: string
  /** How its writer says that it differs from the version before. A reader checks that by the hashes. */
  change?: SpanEdit
  privacy?: PrivacyCounts
  /** A later release wrote it, in a form that this one does not know. */
  isTooNew?: boolean
}

/** What an object says of who may read it and its folders: see stored-privacy.ts. */
export interface PrivacyCounts {
  /** Its own, then its folder's, and so on outward. */
  counts: number[]
  /** Of the folder in which it was written. */
  folderMark: string
}

/** What sync last knew of the privacy of a local file or folder. */
export interface PrivacyNote {
  kind: EntryKind
  count: number
  /** By its mode. A mode that says otherwise now is the user's change. */
  isPrivate: boolean
  /** For a file that was opened: the store has had this count. */
  isStored?: boolean
}

/** Content with the hash `from` gets the hash `to` when this span is replaced. */
export interface SpanEdit {
  offset: number
  length: number
  from: string
  to: string
}

/** The local entry as it was when it last matched the store. */
export interface Synced extends Local {
  /** The version that it matched. 0 means that the content is known, but not which version has it. */
  version: number
  bodyId?: string
  /** Sync did not follow the path for a time, or moved the file itself. If it is missing, the user did not delete it. */
  detached?: boolean
  /** This member began to take it out of the store. If the file comes back, a user brought it back. */
  isLeaving?: boolean
  /** That version has this content, but a time or an executable bit that the local file lacks so far. */
  isBehind?: boolean
}

/** An upload or a rename that may have taken effect. */
export interface Sent {
  local: Local
  /** How to know its version in the store: by an upload's token, or as what a renamed object was. */
  origin: { token: string } | { path: string; version: number }
  /** The store's version when its history was last searched. */
  tracedAt?: number
}

export const FOLDER: Local = {
  kind: 'folder',
  identity: '',
  size: 0,
  mtimeMs: 0,
  ctimeMs: 0,
  executable: false,
}

/** Whether `stat` shows no difference. */
export function looksSame(a: Local, b: Local): boolean {
  return a.identity === b.identity && a.ctimeMs === b.ctimeMs && sharesMetadata(a, b)
}

/** Whether it is the same file, and longer. Its earlier bytes may have changed too. */
export function hasGrown(before: Local, now: Local): boolean {
  const isSameFile = now.kind === 'file' && now.identity === before.identity
  return isSameFile && now.executable === before.executable && now.size > before.size
}

/** Whether they agree in the metadata that other members get. */
export function sharesMetadata(a: Local, b: Local): boolean {
  return a.kind === b.kind && a.size === b.size && a.mtimeMs === b.mtimeMs && a.executable === b.executable
}

export function sharesContent(a: Local | Remote, b: Local | Remote | undefined): boolean {
  return a.kind === b?.kind && a.hash !== undefined && a.hash === b.hash
}

/** Whether a new version may have the content that was synced, and so be no edit that beats a deletion. */
export function mayBeUnchanged(synced: Synced, remote: Remote): boolean {
  const isAlike = synced.kind === remote.kind && synced.size === remote.size && synced.kind !== 'folder'
  // This member's own removal may lie between, and then somebody has brought the file back.
  const mayBeBack = synced.isLeaving && remote.version > synced.version + 1
  return isAlike && !mayBeBack && !synced.detached && (remote.hash ?? synced.hash) === synced.hash
}

export const identityTrait = ({ kind, identity }: Local): Trait => `identity ${kind} ${identity}`
export const contentTrait = ({ kind, hash }: Local): Trait => `content ${kind} ${hash}`
export const sizeTrait = ({ kind, size }: Local): Trait => `size ${kind} ${size}`
