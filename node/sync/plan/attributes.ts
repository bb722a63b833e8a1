import type { Attributes, ObjectInfo } from '../../../protocol/api.ts'
import { MAX_LINK_BYTES } from '../limits.ts'
import type { Local, PrivacyCounts, Remote, SpanEdit } from './entries.ts'

const FORMAT = '1'

export interface Writing {
  executable: boolean
  author: string
  token: string
  ifVersion: number
  change?: SpanEdit
  privacy?: PrivacyCounts
}

export function attributesOf(
  { kind, mtimeMs }: Local,
  { executable, author, token, ifVersion, change, privacy }: Writing,
): Attributes {
  return {
    sync: FORMAT,
    author,
    token,
    ...(kind === 'file' ? { mtime: mtimeMs.toFixed(3) } : { type: kind }),
    ...(executable && { executable: 'true' }),
    ...(privacy && { private: `${privacy.counts.join('.')} ${privacy.folderMark}` }),
    ...(change && { change: [ifVersion, change.offset, change.length, change.from, change.to].join(' ') }),
  }
}

/** Any object is a file, unless sync's attributes say otherwise and its size fits what they say. */
export function remoteOf(object: Omit<ObjectInfo, 'name' | 'unsettled'>): Remote {
  const { version, size, attributes = {} } = object
  const plain: Remote = { kind: 'file', version, size, mtimeMs: Date.parse(object.modified) }
  const { sync, type, mtime, executable, author } = attributes
  if (sync === undefined || !/^\d+$/.test(sync)) return plain
  if (sync !== FORMAT) return { ...plain, isTooNew: true }

  const isFolder = type === 'folder' && size === 0
  const isLink = type === 'link' && size > 0 && size <= MAX_LINK_BYTES
  return {
    version,
    size,
    kind: isFolder ? 'folder' : isLink ? 'link' : 'file',
    mtimeMs: /^-?\d{1,15}(\.\d+)?$/.test(mtime ?? '') ? Number(mtime) : plain.mtimeMs,
    executable: executable === 'true' && !isFolder && !isLink,
    author,
    change: changeOf(attributes.change, version, size),
    privacy: privacyOf(attributes.private),
  }
}

function privacyOf(text = ''): PrivacyCounts | undefined {
  const [, counts, folderMark] = /^(\d{1,9}(?:\.\d{1,9})*) (\S+)$/.exec(text) ?? []
  return counts && folderMark ? { counts: counts.split('.').map(Number), folderMark } : undefined
}

/** A patch by another program inherits the attribute. So it counts only for the version it names, and if the hashes differ. */
function changeOf(text: string | undefined, version: number, size: number): SpanEdit | undefined {
  const [, over, offset, length, from, to] = /^(\d+) (\d+) (\d+) (\S+) (\S+)$/.exec(text ?? '') ?? []
  if (!from || !to || from === to || Number(over) !== version - 1) return undefined
  const change = { offset: Number(offset), length: Number(length), from, to }
  return change.offset + change.length <= size ? change : undefined
}
