import { originalOf } from '../../../protocol/conflict-names.ts'
import type { PathTree } from '../../../protocol/support/path-tree.ts'
import type { EntryKind, Local, PrivacyCounts, PrivacyNote, Remote } from './entries.ts'
import { ancestorsOf, childOf } from './names.ts'
import { folderMarkOf, isPrivateAt, ownCountOf, StoredPrivacy } from './stored-privacy.ts'

// The lowest counts rank what may be said of a new path at the same time. See stored-privacy.ts for what a count is.
/** Sync made the path private because of where its content came from. */
export const INHERITED = 1
/** A user moved a file from a private folder into this one, which is open. */
export const LEFT_OPEN = 2
/** A user made the path private. */
const CLOSED = 3

/** What sync knows of this disk's permissions. Without it, they mean nothing, as on Windows or exFAT. */
export interface ModeRules {
  /** The mode that a new folder gets, by the umask. */
  defaultMode: number
}

interface Sides {
  local: PathTree<Local>
  remote: PathTree<Remote>
  synced: Map<string, Local>
  rules: { modes?: ModeRules }
  prefix: string
  /** This member's name. */
  author: string
}

/** Decides which paths are private, from the directory, the store, and what sync last noted of both. Pure. */
export class Privacy {
  /** Only for paths that are or were private. */
  readonly notes = new Map<string, PrivacyNote>()
  readonly #stored = new StoredPrivacy()

  constructor(private readonly sides: Sides) {}

  replaceObject(path: string, before: Remote | undefined, now: Remote | undefined): void {
    this.#stored.delete(this.#nameOf(path), before)
    this.#stored.add(this.#nameOf(path), now)
  }

  /** The count that the path should have now, here and in the store. */
  countOf(path: string, kind: EntryKind): number {
    if (kind === 'link') return 0
    const stored = this.#storedCountOf(path, kind)
    if (!this.sides.rules.modes) return Math.max(stored, this.#inheritedCountOf(path, kind))
    const noted = this.#noteOf(path, kind)
    const count = Math.max(stored, noted.count) || this.#inheritedCountOf(path, kind)
    const local = this.sides.local.get(path)
    const isChangedHere = local?.kind === kind && (local.isPrivate ?? false) !== noted.isPrivate
    // The count has gone back, so an old version was restored. Its content was private, whatever came after it.
    const isRestored = noted.isStored && stored < noted.count && isPrivateAt(stored)
    if (isRestored || (isChangedHere && local.isPrivate)) return Math.max(count | 1, CLOSED)
    // A user can open only what this member had heard to be private.
    return isChangedHere && count === noted.count && isPrivateAt(count) ? count + 1 : count
  }

  isPrivate(path: string, kind: EntryKind): boolean {
    return isPrivateAt(this.countOf(path, kind))
  }

  isInPrivateFolder(path: string): boolean {
    return ancestorsOf(path).some((folder) => this.isPrivate(folder, 'folder'))
  }

  /** Whether any object says that the folder is private, or that it is open. */
  isStated(folder: string): boolean {
    return this.#storedCountOf(folder, 'folder') > 0
  }

  mayBePrivateFolder(path: string): boolean {
    return this.#stored.mayBePrivate(this.#nameOf(path))
  }

  /** For the attributes of an object. */
  countsOf(path: string, kind: EntryKind, own = this.countOf(path, kind)): PrivacyCounts | undefined {
    const folders = ancestorsOf(path).map((folder) => this.countOf(folder, 'folder'))
    const counts = [own, ...folders.reverse()]
    while (counts.at(-1) === 0) counts.pop()
    return counts.length > 0 ? { counts, folderMark: folderMarkOf(this.#nameOf(path)) } : undefined
  }

  /** A renamed file keeps its own count, whatever the user has done to its mode since. That is the next edit. */
  countsAfterRename(from: string, to: string, kind: EntryKind): PrivacyCounts | undefined {
    return this.countsOf(to, kind, this.countOf(from, kind))
  }

  /** What to note of a local entry, with the mode that it should get first. Undefined if all is as it should be. */
  nextNote(path: string, { kind, isPrivate = false }: Local): PrivacyNote | undefined {
    if (!this.sides.rules.modes || kind === 'link') return undefined
    const [count, noted] = [this.countOf(path, kind), this.#noteOf(path, kind)]
    const isOpened = kind === 'file' && count > 0 && !isPrivateAt(count)
    const isStored =
      isOpened && (count === this.#storedCountOf(path, kind) || (count === noted.count && noted.isStored))
    const isNoted = this.notes.get(path) === noted || !isPrivate
    const isSame = count === noted.count && isPrivate === noted.isPrivate && !isStored === !noted.isStored
    if (isSame && isNoted && (isPrivate || !isPrivateAt(count))) return undefined
    // A path that is private only by this member's umask stays so until somebody opens it.
    const staysPrivate = isPrivate && count === noted.count
    return { kind, count, isPrivate: isPrivateAt(count) || staysPrivate, ...(isStored && { isStored }) }
  }

  /** Whether the path has a note on something that is gone from both sides. A new file of that name starts afresh. */
  isOutdated(path: string): boolean {
    const { local, remote, synced } = this.sides
    const kind = this.notes.get(path)?.kind
    if (kind === undefined || (kind === 'folder' && remote.hasChildren(path))) return false
    return [local, remote, synced].every((side) => side.get(path)?.kind !== kind)
  }

  /** Whether this member knows a later count than the store has. */
  isUnsent(path: string, kind: EntryKind): boolean {
    const noted = this.notes.get(path)
    return noted?.kind === kind && noted.count > this.#storedCountOf(path, kind)
  }

  #storedCountOf(path: string, kind: EntryKind): number {
    if (kind === 'folder') return this.#stored.countOf(this.#nameOf(path))
    const remote = this.sides.remote.get(path)
    return remote?.kind === kind ? ownCountOf(remote) : 0
  }

  #noteOf(path: string, kind: EntryKind): PrivacyNote {
    const noted = this.notes.get(path)
    return noted?.kind === kind ? noted : { kind, count: 0, isPrivate: this.#isPrivateByUmask(path) }
  }

  /** With a umask such as 077, all that sync fetches is private here, which is no reason to close it for the others. */
  #isPrivateByUmask(path: string): boolean {
    const { rules, local, remote, author } = this.sides
    if (!rules.modes || rules.modes.defaultMode & 0o077 || !local.get(path)?.isPrivate) return false
    for (const object of remote.within(path)) if (object.author === author) return false
    return remote.holds(path)
  }

  /** A conflict copy holds much the same as the file that it lost to. */
  #inheritedCountOf(path: string, kind: EntryKind): number {
    const original = kind === 'file' ? originalOf(path) : undefined
    return original !== undefined && this.isPrivate(original, kind) ? INHERITED : 0
  }

  #nameOf(path: string): string {
    return childOf(this.sides.prefix, path)
  }
}
