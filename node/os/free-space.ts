import { statfsSync } from 'node:fs'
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

/** Of the file system that holds `path`. Asking takes microseconds. */
export function freeSpaceAt(path: string): FreeSpace {
  const { bavail, blocks, bsize, files, ffree } = statfsSync(path)
  return {
    totalBytes: blocks * bsize,
    freeBytes: bavail * bsize,
    marginBytes: Math.min(MAX_MARGIN_BYTES, MARGIN_SHARE * blocks * bsize),
    // A file system with no fixed number of inodes reports none.
    freeFiles: files > 0 ? ffree : Infinity,
  }
}

/** Whether the disk is full, or the user's quota is used up. */
export function isOutOfSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC', 'EDQUOT')
}

export function diskFullError(cause: unknown, message = 'the disk is full'): Error {
  return Object.assign(new Error(message, { cause }), { code: 'ENOSPC' })
}
