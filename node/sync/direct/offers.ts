// An edit as it goes from member to member.

import { MEMBER_NAME } from '../../../protocol/configuration.ts'
import { MAX_OBJECT_BYTES } from '../../../protocol/limits.ts'
import { normalizeName } from '../../../protocol/names.ts'
import type { Offer, OfferedEntry, ReplacedContent } from '../../../protocol/schema/index.ts'
import { attempt } from '../errors.ts'
import { MAX_LINK_BYTES } from '../limits.ts'
import { formatPrivacy, HASH, parsePrivacy, parseTouches } from '../plan/attributes.ts'
import { type Edit, latestLosers, type Replaced } from '../plan/edits.ts'
import type { Entry, EntryKind } from '../plan/entries.ts'
import { childOf } from '../plan/names.ts'
import { formatVector, idOf, parseId, parseVector, STORE, union } from '../plan/vectors.ts'

const KINDS: readonly string[] = ['file', 'link', 'folder'] satisfies EntryKind[]
/** With the longest vector, the rest must still fit into an object's attributes. */
const MAX_PRIVACY_CHARACTERS = 512
/** Far above any real count, and low enough that the next ones still have an id. */
const MAX_COUNT = 1e12
const MAX_TIME_MS = 1e15

/** Undefined for an edit whose content this member has never read. */
export function offerOf(prefix: string, path: string, edit: Edit): Offer | undefined {
  const { writer, count, author = '', version = 0, entry, from, to, replaced = [], losers = [] } = edit
  if (entry && entry.kind !== 'folder' && !entry.hash) return undefined
  const other = from ?? to
  return {
    name: childOf(prefix, path),
    writer,
    count,
    author,
    version,
    losers,
    seen: formatVector(edit.seen),
    touches: formatVector(edit.touches ?? {}),
    entry: entry && {
      kind: entry.kind,
      size: entry.size,
      mtimeMs: entry.mtimeMs,
      executable: entry.executable,
      hash: entry.hash ?? '',
      privacy: entry.privacy ? formatPrivacy(entry.privacy) : '',
    },
    replaced: replaced.map(({ kind, hash, size, executable, ...id }) => ({
      id: idOf(id),
      kind,
      hash,
      size,
      executable,
    })),
    otherName: other ? childOf(prefix, other.path) : '',
    otherId: other ? idOf(other) : '',
  }
}

/** Undefined if the offer is malformed, or lies outside the folder. `pathOf` gives the folder's path for a name. */
export function readOffer(offer: Offer, pathOf: (name: string) => string | undefined) {
  const placeOf = (name: string) => (attempt(() => normalizeName(name)) === name ? pathOf(name) : undefined)
  const [path, id, seen] = [placeOf(offer.name), parseId(idOf(offer)), parseVector(offer.seen)]
  if (path === undefined || !id || !seen || Math.max(id.count, ...Object.values(seen)) >= MAX_COUNT)
    return undefined
  const version = offer.version || undefined
  // The store may hold any text as an author, but an edit that is yet to be committed must name a member.
  const author = offer.author.slice(0, 256) || undefined
  if (version === undefined && !MEMBER_NAME.test(author ?? '')) return undefined
  if ((id.writer === STORE && version !== id.count) || (version ?? 0) > (seen[STORE] ?? 0)) return undefined
  const entry = offer.entry && readEntry(offer.entry, author)
  if (offer.entry && !entry) return undefined
  const edit: Edit = {
    writer: id.writer,
    count: id.count,
    author,
    seen: union(id, seen),
    entry,
    touches: entry && parseTouches(offer.touches),
  }
  edit.losers = latestLosers(offer.losers.filter(parseId))
  if (version !== undefined) return { path, edit: Object.assign(edit, { version }) }

  edit.replaced = offer.replaced.flatMap((each) => readReplaced(each) ?? [])
  if (offer.otherName === '') return { path, edit }
  const [otherPath, otherId] = [placeOf(offer.otherName), parseId(offer.otherId)]
  if (otherPath !== undefined && otherPath !== path && otherId && otherId.writer !== STORE)
    edit[entry ? 'from' : 'to'] = { path: otherPath, ...otherId }
  // A file that was moved out of this folder stays until the store has it under its new name.
  else if (!entry) return undefined
  return { path, edit }
}

function readEntry(offered: OfferedEntry, author: string | undefined): Entry | undefined {
  const { kind, size, hash, mtimeMs, executable, privacy } = offered
  const [least, most] = kind === 'link' ? [1, MAX_LINK_BYTES] : [0, kind === 'folder' ? 0 : MAX_OBJECT_BYTES]
  const isWhole =
    KINDS.includes(kind) && size >= least && size <= most && (kind === 'folder' || HASH.test(hash))
  if (!isWhole || !(Math.abs(mtimeMs) < MAX_TIME_MS) || privacy.length > MAX_PRIVACY_CHARACTERS)
    return undefined
  const counts = parsePrivacy(privacy)
  if (privacy !== '' && !counts) return undefined
  return {
    kind: kind as EntryKind,
    size,
    mtimeMs,
    author,
    privacy: counts,
    hash: kind === 'folder' ? undefined : hash,
    executable: executable && kind === 'file',
  }
}

function readReplaced({ id, kind, hash, size, executable }: ReplacedContent): Replaced | undefined {
  const parsed = parseId(id)
  const isWhole = parsed && KINDS.includes(kind) && (hash === '' || HASH.test(hash))
  return isWhole
    ? {
        ...parsed,
        kind: kind as EntryKind,
        hash,
        size,
        executable,
      }
    : undefined
}
