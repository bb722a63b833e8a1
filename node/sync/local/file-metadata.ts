import { fchmodSync, fstatSync, futimesSync } from 'node:fs'
import { hasCode } from '../../os/files.ts'

export interface Metadata {
  mtimeMs: number
  executable: boolean
  /** Without it, the file keeps its permissions. */
  mode?: number
}

export function applyMetadata(descriptor: number, { mtimeMs, executable, mode }: Metadata): void {
  const stats = fstatSync(descriptor)
  const base = (mode ?? stats.mode) & 0o777
  const isExecutable = (base & 0o100) !== 0
  const wanted = executable === isExecutable ? base : executable ? base | ((base & 0o444) >> 2) : base & 0o666
  try {
    if (wanted !== (stats.mode & 0o777)) fchmodSync(descriptor, wanted)
  } catch (error) {
    // This disk has no permissions.
    if (!hasCode(error, 'EPERM', 'ENOTSUP', 'ENOSYS')) throw error
  }
  // Node takes a negative number to mean now, but not a string. It rounds down to the microsecond.
  futimesSync(descriptor, stats.atime, String((mtimeMs + 0.0005) / 1000))
}
