import { fstatSync, lstatSync, type Stats } from 'node:fs'

/**
 * The file's number, exactly. On NTFS it often exceeds 2^53, and Node then rounds it, so that files made one after the
 * other seem to be one. `file` is the path or the descriptor that `stats` is of.
 */
export function inodeOf({ ino }: Stats, file: string | Buffer | number): string {
  if (Number.isSafeInteger(ino)) return String(ino)
  try {
    const exact =
      typeof file === 'number' ? fstatSync(file, { bigint: true }) : lstatSync(file, { bigint: true })
    if (Number(exact.ino) === ino) return String(exact.ino)
  } catch {
    // The file has just gone, which the next look shows.
  }
  return String(ino)
}
