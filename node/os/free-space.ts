import { rmSync, statfsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { hasCode } from './files.ts'

/** Content leaves this much of a disk free, so that a full peer can still note decisions, fold deltas and delete. */
const MAX_MARGIN_BYTES = 256 * 2 ** 20
const MARGIN_SHARE = 0.05
/** The same for inodes. */
export const MARGIN_FILES = 8

export interface FreeSpace {
  totalBytes: number
  freeBytes: number
  marginBytes: number
  /** How many more files can be made. */
  freeFiles: number
}

/** Of the file system that holds `path`. Asking takes microseconds. What it does not count is Infinity. */
export function freeSpaceAt(path: string): FreeSpace {
  const { bavail, blocks, bsize, files, ffree } = statfsSync(path)
  // Some FUSE and network mounts report no size. Taking them for full would cost their history.
  const [totalBytes, freeBytes] = blocks > 0 ? [blocks * bsize, bavail * bsize] : [Infinity, Infinity]
  // A file system with no fixed number of inodes reports none, or one, or only those in use.
  const countsFiles = files > 1 && (ffree > 0 || !canMakeFileIn(path))
  return {
    totalBytes,
    freeBytes,
    marginBytes: Math.min(MAX_MARGIN_BYTES, MARGIN_SHARE * totalBytes),
    freeFiles: countsFiles ? ffree : Infinity,
  }
}

function canMakeFileIn(folder: string): boolean {
  const probe = join(folder, 'inode-probe')
  try {
    writeFileSync(probe, '', { mode: 0o600 })
    rmSync(probe, { force: true })
    return true
  } catch {
    return false
  }
}

/** Whether the disk is full, or the user's quota is used up. */
export function isOutOfSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC', 'EDQUOT')
}

export function diskFullError(cause: unknown, message = 'the disk is full'): Error {
  return Object.assign(new Error(message, { cause }), { code: 'ENOSPC' })
}
