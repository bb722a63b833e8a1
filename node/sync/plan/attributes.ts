import { hash } from 'node:crypto'
import type { Attributes, ObjectInfo } from '../../../protocol/api.ts'
import { MAX_LINK_BYTES } from '../limits.ts'
import { type Edit, latestLosers } from './edits.ts'
import type { Entry, PrivacyCounts, SpanEdit } from './entries.ts'
import { formatVector, idOf, parseId, parseVector, STORE, union, type Vector } from './vectors.ts'

const FORMAT = '1'
export const HASH = /^[A-Za-z\d+/]{43}=$/

/** A version as the store tells of it. A deletion has no `object`. */
export interface StoredVersion {
  version: number
  attributes?: Attributes
  object?: Pick<ObjectInfo, 'size' | 'modified'> & { bodyId?: string }
}

/** For the version of `name` that follows `before`. */
export function attributesOf(name: string, edit: Edit, before: Edit | undefined): Attributes {
  const { entry, author } = edit
  const over = before?.version ?? 0
  // The vectors of a name's versions only ever grow, so the latest tells of every edit that the store has had.
  const { [STORE]: _, ...seen }: Record<string, number> = union(edit, edit.seen, before?.seen)
  if (seen[edit.writer] === edit.count) delete seen[edit.writer]
  const losers = latestLosers(before?.losers, edit.losers)
  const marks = {
    ...(author !== undefined && { author }),
    edit: `${idOf(edit)} ${over + 1} ${nameMarkOf(name)}`,
    ...(Object.keys(seen).length > 0 && { seen: formatVector(seen) }),
    ...(losers && { losers: losers.join(' ') }),
  }
  if (!entry) return marks
  const { kind, mtimeMs, executable, privacy, change } = entry
  return {
    sync: FORMAT,
    ...marks,
    ...(kind === 'file' ? { mtime: mtimeMs.toFixed(3) } : { type: kind }),
    ...(entry.hash && kind !== 'folder' && { hash: entry.hash }),
    ...(edit.touches && { touches: formatVector(edit.touches) }),
    ...(executable && { executable: 'true' }),
    ...(privacy && { private: formatPrivacy(privacy) }),
    ...(change && { change: [over, change.offset, change.length, change.from, change.to].join(' ') }),
  }
}

/** A rename by another program keeps the attributes, and this shows that it has happened. It also names a deletion. */
export function nameMarkOf(name: string): string {
  return hash('sha256', name, 'base64url').slice(0, 12)
}

export function nameMarkIn(attributes: Attributes | undefined): string | undefined {
  return attributes?.edit?.split(' ')[2]
}

/** The edit that sync wrote as this version. A patch, a restore or a rename by another program only repeats the attribute. */
export function markOf(name: string, { version, attributes = {} }: StoredVersion) {
  const [text = '', ofVersion, ofName] = attributes.edit?.split(' ') ?? []
  const [id, seen] = [parseId(text), parseVector(attributes.seen ?? '')]
  const fits = Number(ofVersion) === version && ofName === nameMarkOf(name)
  return id && seen && fits && id.writer !== STORE ? { ...id, seen: union(id, seen) } : undefined
}

/** A write that has no vector counts as a new edit that has seen the version before it. `past` is that version's vector. */
export function storedEditOf(name: string, stored: StoredVersion, past: Vector | undefined): Edit {
  const { version, attributes = {}, object } = stored
  const mark = markOf(name, stored)
  const { writer, count } = mark ?? { writer: STORE, count: version }
  const entry = object && entryOf({ ...object, version, attributes })
  if (entry && object.bodyId) entry.bodyId = object.bodyId
  if (entry && mark && HASH.test(attributes.hash ?? '')) entry.hash = attributes.hash
  const seen = union({ writer, count }, mark?.seen, past, { [STORE]: version })
  const touches = mark && entry && attributes.touches ? parseTouches(attributes.touches) : undefined
  const losers = latestLosers(attributes.losers?.split(' ').filter(parseId))
  const author = entry ? entry.author : attributes.author
  return { writer, count, author, seen, entry, touches, losers, version }
}

/** Any object is a file, unless sync's attributes say otherwise and its size fits what they say. */
export function entryOf(object: Omit<ObjectInfo, 'name' | 'unsettled'>): Entry {
  const { version, size, attributes = {} } = object
  const plain: Entry = { kind: 'file', size, mtimeMs: Date.parse(object.modified) }
  const { sync, type, mtime, executable, author } = attributes
  if (sync === undefined || !/^\d+$/.test(sync)) return plain
  if (sync !== FORMAT) return { ...plain, isTooNew: true }

  const isFolder = type === 'folder' && size === 0
  const isLink = type === 'link' && size > 0 && size <= MAX_LINK_BYTES
  return {
    size,
    kind: isFolder ? 'folder' : isLink ? 'link' : 'file',
    mtimeMs: /^-?\d{1,15}(\.\d+)?$/.test(mtime ?? '') ? Number(mtime) : plain.mtimeMs,
    executable: executable === 'true' && !isFolder && !isLink,
    author,
    change: changeOf(attributes.change, version, size),
    privacy: parsePrivacy(attributes.private),
  }
}

export function parseTouches(text: string): Vector | undefined {
  return text !== '' && text.split(' ').length <= 2 ? parseVector(text) : undefined
}

export function formatPrivacy({ counts, folderMark }: PrivacyCounts): string {
  return `${counts.join('.')} ${folderMark}`
}

export function parsePrivacy(text = ''): PrivacyCounts | undefined {
  const [, counts, folderMark] = /^(\d{1,9}(?:\.\d{1,9})*) ([\w-]{1,16})$/.exec(text) ?? []
  return counts && folderMark ? { counts: counts.split('.').map(Number), folderMark } : undefined
}

/** A patch by another program inherits the attribute. So it counts only for the version it names, and if the hashes differ. */
function changeOf(text: string | undefined, version: number, size: number): SpanEdit | undefined {
  const [, over, offset, length, from, to] = /^(\d+) (\d+) (\d+) (\S+) (\S+)$/.exec(text ?? '') ?? []
  if (!from || !to || from === to || Number(over) !== version - 1) return undefined
  const change = { offset: Number(offset), length: Number(length), from, to }
  return change.offset + change.length <= size ? change : undefined
}
