import { MAX_NAME_BYTES, MAX_NAME_PART_BYTES } from './limits.ts'
import { parentOf } from './names.ts'

const CONFLICT_COPY = /\.conflict-[^/]+-v\d+(-\d+)?(\.[^./]*)?$/
const MAX_EXTENSION_BYTES = 32
const MAX_AUTHOR_BYTES = 100

export function isConflictCopy(path: string): boolean {
  return CONFLICT_COPY.test(path)
}

/** A free name beside `path` for `author`'s content, which lost to `version`: notes.conflict-ana-v7.txt. */
export function conflictPath(
  path: string,
  { author, version, prefix }: { author: string; version: number; prefix: string },
  isTaken: (path: string) => boolean,
): string {
  const [, stem = '', ending = ''] = /^(.+?)(\.[^.]*)?$/su.exec(path.slice(path.lastIndexOf('/') + 1)) ?? []
  const isExtension = Buffer.byteLength(ending) <= MAX_EXTENSION_BYTES
  const whose = cut(author.replace(/[^\p{L}\p{M}\p{N}._-]/gu, '_'), MAX_AUTHOR_BYTES) || '_'
  for (let count = 1, folder = parentOf(path); ; count++) {
    const tail = `.conflict-${whose}-v${version}${count > 1 ? `-${count}` : ''}${isExtension ? ending : ''}`
    const roomIn = (place: string) =>
      Math.min(MAX_NAME_PART_BYTES, MAX_NAME_BYTES - Buffer.byteLength(`${prefix}/${place}/`)) -
      Buffer.byteLength(tail)
    while (folder !== '' && roomIn(folder) < 4) folder = parentOf(folder)
    const name = `${cut(isExtension ? stem : stem + ending, roomIn(folder))}${tail}`.normalize('NFC')
    const copy = folder === '' ? name : `${folder}/${name}`
    if (!isTaken(copy)) return copy
  }
}

function cut(text: string, bytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(Math.max(0, bytes))).read)
}

/** The path that a conflict copy lost, unless its name had to be cut short. */
export function originalOf(path: string): string | undefined {
  return isConflictCopy(path) ? path.replace(CONFLICT_COPY, '$2') : undefined
}
