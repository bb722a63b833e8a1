import { hash } from 'node:crypto'
import { type Entry, type EntryKind, isSameContent, sharesContent } from './entries.ts'
import { isPrivateAt, ownCountOf } from './stored-privacy.ts'
import {
  type EditId,
  hasSeen,
  idOf,
  includes,
  isSameId,
  nextCount,
  STORE,
  union,
  type Vector,
  vectorOf,
  WRITER_BYTES,
} from './vectors.ts'

const MAX_LOSERS = 4
/** A file that was renamed more often than this without a quorum is followed from its newest name back. */
export const MAX_RENAMES = 16

/** One change of one path, with all that its holder has seen there. It is never changed, only replaced. */
export interface Edit extends EditId {
  /** Absent for a write that did not come from sync. */
  author?: string
  /** It includes this edit. */
  seen: Vector
  /** Absent for a deletion. */
  entry?: Entry
  /** Set if it leaves the content as it was: the id of the edit that made that, and its version if it has one. */
  touches?: Vector
  /** The ids of the latest edits that lost at this path. Whoever still has one of them keeps it as a conflict copy. */
  losers?: string[]
  /** Set once it is known to be in the store. The fields below matter only until then. */
  version?: number
  /** What the path held in the store, and what it held last, if that is another. A plain write of one of them is a touch. */
  replaced?: Replaced[]
  /**
   * Where a renamed file was. If it was edited as well, the store's object is first renamed with its old content. That
   * version gets this id, which no other edit has.
   */
  from?: EditAt
  /** For a deletion that is half of a rename: the other half. */
  to?: EditAt
}

export interface Replaced extends EditId {
  kind: EntryKind
  hash: string
  size: number
  executable: boolean
}

export interface EditAt extends EditId {
  path: string
}

export interface Maker {
  writer: string
  author: string
}

/** The store has its own order, so a holder that has seen a version has seen all before it. */
export function hasSeenEdit(seen: Vector, edit: Edit): boolean {
  return hasSeen(seen, edit) || (edit.version !== undefined && (seen[STORE] ?? 0) >= edit.version)
}

/**
 * The number by which the planner tells edits apart. Until the store has given one, it is made from the id, and is
 * never a whole number.
 */
export function versionOf({ version, writer, count }: Edit): number {
  return version ?? (count % 2 ** 20) + (Number.parseInt(writer.slice(0, 7), 16) + 0.5) / 2 ** 28
}

/** The edit that follows `before` on this member. `from` is the old path of a renamed file. */
export function editAfter(
  before: Edit | undefined,
  entry: Entry | undefined,
  maker: Maker,
  from?: string,
): Edit {
  const { writer } = maker
  const first = nextCount(before?.seen ?? {})
  const id = { writer, count: from === undefined ? first : first + 1 }
  const isUnstored = before !== undefined && before.version === undefined
  const origin =
    from === undefined ? isUnstored && entry && before.from : { path: from, writer, count: first }
  const replaced = entry && !before?.entry ? [] : replacedAfter(before)
  const touches = from === undefined && before && entry && originOfContent(entry, before, replaced)
  // A content goes into the store under its author's name, whoever has touched it on the way.
  const author =
    isUnstored && entry && touches && isSameContent(entry, before.entry) ? before.author : maker.author
  return {
    writer,
    count: id.count,
    author,
    seen: union(id, before?.seen),
    entry: entry && { ...entry, author },
    replaced,
    ...(touches && { touches }),
    ...(origin && { from: origin }),
    ...(before?.losers && { losers: before.losers }),
  }
}

/** Others may know an edit by its id, or by its version. */
export function idsOf(edit: Edit): Vector {
  return { ...vectorOf(edit), ...(edit.version && { [STORE]: edit.version }) }
}

function originOfContent(entry: Entry, before: Edit, [stored]: Replaced[]): Vector | undefined {
  if (isSameContent(entry, before.entry)) return before.touches ?? idsOf(before)
  return stored && isSameContent(entry, stored) ? vectorOf(stored) : undefined
}

function replacedAfter(before: Edit | undefined): Replaced[] {
  const earlier = before?.version === undefined ? (before?.replaced ?? []) : []
  if (!before?.entry) return earlier
  const { kind, hash = '', size, executable = false } = before.entry
  // A touch keeps the id of the edit that made the content.
  if (earlier.at(-1)?.hash === hash && earlier.at(-1)?.kind === kind) return earlier
  return [
    ...earlier.slice(0, 1),
    { writer: before.writer, count: before.count, kind, hash, size, executable },
  ]
}

/** Every member that keeps `loser` as a conflict copy gives the copy this id, so one deletion removes all of them. */
export function idOfCopy(name: string, loser: EditId): EditId {
  return { writer: hash('sha256', `${idOf(loser)} ${name}`, 'hex').slice(0, 2 * WRITER_BYTES), count: 1 }
}

/** The edit that makes `loser`, which was at `from` and had that `name`, a conflict copy. `before` is what the copy's path held. */
export function copyOf(name: string, loser: Edit, from: string, before: Edit | undefined): Edit {
  const [id, first] = [idOfCopy(name, loser), idOfCopy(name, makerOfContent(loser))]
  const touches = isSameId(id, first) ? undefined : vectorOf(first)
  const entry = loser.entry && { ...loser.entry, bodyId: undefined, change: undefined }
  return {
    ...id,
    author: loser.author,
    seen: union(id, before?.seen, touches),
    entry,
    touches,
    from: { path: from, ...id },
  }
}

/** An edit and a touch of it may both lose. Their copy is that of the edit. */
export function makerOfContent(edit: Edit): EditId {
  return edit.replaced?.find(({ writer, count }) => edit.touches?.[writer] === count) ?? edit
}

/** Where the file of a rename has ended up, if it was renamed again. `editAt` gives the edit at each name on the way. */
export function lastNameOf({ to }: Edit, editAt: (path: string) => Edit | undefined): EditAt | undefined {
  let last = to
  for (let count = 0; last && count < MAX_RENAMES; count++) {
    const next = editAt(last.path)?.to
    if (!next) break
    last = next
  }
  return last
}

export function latestLosers(...lists: (string[] | undefined)[]): string[] | undefined {
  const all = new Set(lists.flatMap((losers) => losers ?? []))
  return all.size > 0 ? [...all].slice(-MAX_LOSERS) : undefined
}

/** The edit as the store has it, without what only served to get it there. */
export function asStored(
  { writer, count, author, seen, entry, touches, losers }: Edit,
  version: number,
  stored?: Edit,
): Edit {
  const merged = union({ writer, count }, seen, stored?.seen, { [STORE]: version })
  const hashed = stored?.entry && (stored.entry.hash ? stored.entry : { ...stored.entry, hash: entry?.hash })
  return {
    writer,
    count,
    author,
    seen: merged,
    entry: hashed ?? entry,
    touches,
    losers: latestLosers(stored?.losers, losers),
    version,
  }
}

/** The first version under a renamed file's new name. `source` is the object that is renamed. */
export function arrivalOf(edit: Edit, source: Edit): Edit {
  const { from, entry } = edit
  if (!from || !source.entry || (entry && sharesContent(entry, source.entry))) return edit
  const { writer, count } = from
  // The old content stays as private as it was.
  const privacy =
    isPrivateAt(ownCountOf(source.entry)) && !isPrivateAt(ownCountOf(entry))
      ? source.entry.privacy
      : entry?.privacy
  return {
    writer,
    count,
    author: source.author,
    seen: { [writer]: count },
    entry: { ...source.entry, privacy, change: undefined },
  }
}

/** An edit that left the executable bit alone keeps the one that the store has got meanwhile. */
export function mergedEntry({ replaced = [], seen }: Edit, entry: Entry, stored: Edit | undefined): Entry {
  const isUnseen = stored?.entry?.executable !== undefined && !hasSeenEdit(seen, stored)
  const isLeftAlone = entry.kind === 'file' && replaced[0]?.executable === (entry.executable ?? false)
  return isUnseen && isLeftAlone ? { ...entry, executable: stored.entry?.executable } : entry
}

/** `edit` itself, unless the other has seen more. */
export function merged(edit: Edit, { seen, losers }: Pick<Edit, 'seen' | 'losers'>): Edit {
  const all = includes(edit.seen, seen) ? edit.seen : union(edit, edit.seen, seen)
  // A full vector may have no room for what is new.
  return includes(edit.seen, all) ? edit : { ...edit, seen: all, losers: latestLosers(edit.losers, losers) }
}
