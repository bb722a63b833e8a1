// The entries of the local tree, from what the disk says.

import { lstatSync, readdirSync, type Stats } from 'node:fs'
import { sep } from 'node:path'
import { extended } from '../../../protocol/support/extended.ts'
import { inodeOf } from '../../platform/inodes.ts'
import { attempt, reasonOf } from '../errors.ts'
import { MAX_NOTICES } from '../limits.ts'
import { FOLDER, identityTrait, type Local, type Trait } from '../plan/entries.ts'

/** `file` is the path or the descriptor that `stats` is of. */
export function localOf(stats: Stats, file: string | Buffer | number): Local {
  const inode = inodeOf(stats, file)
  const isPrivate = !stats.isSymbolicLink() && (stats.mode & 0o077) === 0
  if (stats.isDirectory()) return extended(FOLDER, { identity: inode, isPrivate })
  return {
    kind: stats.isFile() ? 'file' : 'link',
    // The time of birth tells a file from an earlier one with the same inode number.
    identity: `${inode}:${stats.birthtimeMs}`,
    size: stats.size,
    mtimeMs: stats.mtimeMs,
    ctimeMs: stats.ctimeMs,
    executable: stats.isFile() && (stats.mode & 0o100) !== 0,
    isPrivate,
  }
}

/** On a disk that keeps no time of birth, a later file may have the same identity. */
export function hasOwnIdentity({ identity }: Local): boolean {
  return !identity.endsWith(':0')
}

/** With `diskPath`, it notes the files there, so that renaming one to an unfit name does not delete it for others. */
export function blocked(reason: string, diskPath?: Buffer): Local {
  const hides: Trait[] = []
  const places = diskPath ? [diskPath] : []
  for (const place of places) {
    const stats = attempt(() => lstatSync(place))
    if (stats && !stats.isDirectory()) hides.push(identityTrait(localOf(stats, place)))
    else if (stats && places.length < MAX_NOTICES) {
      for (const name of namesIn(place)) places.push(Buffer.concat([place, Buffer.from(sep), name]))
    }
  }
  return { ...FOLDER, kind: 'file', blocked: reason, hides }
}

export function namesIn(folder: Buffer): Buffer[] {
  return attempt(() => readdirSync(folder, 'buffer')) ?? []
}

export function unreadable(error: unknown): Local {
  return blocked(`it cannot be read: ${reasonOf(error)}`)
}
