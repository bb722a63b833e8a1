import type { Edit } from './edits.ts'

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

/** What an edit leaves at its path. Of folders, only an empty one has an entry. */
export interface Entry {
  kind: EntryKind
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

/** What the directory should have at one path: the best edit that this member knows of, in the store or not. */
export interface Remote extends Entry {
  /** See `versionOf`. */
  version: number
  edit: Edit
  /** Set if that edit has not seen the one held here, which then has to become a conflict copy, or may have to. */
  crossing?: 'conflict' | 'unclear' | 'harmless'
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

/** The local entry as it was when it last matched the remote one. */
export interface Synced extends Local {
  /** The version that it matched. 0 means that the content is known, but not which version has it. */
  version: number
  bodyId?: string
  /** Sync did not follow the path for a time, or moved the file itself. If it is missing, the user did not delete it. */
  detached?: boolean
  /** That version has this content, but a time or an executable bit that the local file lacks so far. */
  isBehind?: boolean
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

export function sharesContent(
  a: Pick<Entry, 'kind' | 'hash'>,
  b: Pick<Entry, 'kind' | 'hash'> | undefined,
): boolean {
  return a.kind === b?.kind && a.hash !== undefined && a.hash === b.hash
}

/** Like `sharesContent`, but all empty folders are alike. */
export function isSameContent(a: Entry, b: Pick<Entry, 'kind' | 'hash'> | undefined): boolean {
  return a.kind === 'folder' ? b?.kind === 'folder' : sharesContent(a, b)
}

/** Whether a new version may have the content that was synced, and so be no edit that beats a deletion. */
export function mayBeUnchanged(synced: Synced, remote: Remote): boolean {
  const isAlike = synced.kind === remote.kind && synced.size === remote.size && synced.kind !== 'folder'
  return isAlike && !synced.detached && (remote.hash ?? synced.hash) === synced.hash
}

export const identityTrait = ({ kind, identity }: Local): Trait => `identity ${kind} ${identity}`
export const contentTrait = ({ kind, hash }: Local | Entry): Trait => `content ${kind} ${hash}`
export const sizeTrait = ({ kind, size }: Local): Trait => `size ${kind} ${size}`
