/**
 * How the store says which files and folders are for their owner alone.
 *
 * Each has a privacy count. It is odd while the path is private, and every change raises it, so the highest count is the
 * latest word. A version from a release that knows no counts says 0, and therefore opens nothing.
 * A folder with files in it has no object, so an object has the counts of its folders as well as its own.
 */
import { hash } from 'node:crypto'
import { parentOf } from '../../../protocol/names.ts'
import type { Entry } from './entries.ts'

export const isPrivateAt = (count: number): boolean => count % 2 === 1

/** A short mark of the folder that an object is in. A rename keeps the attributes, and this shows that it has happened. */
export function folderMarkOf(name: string): string {
  return hash('sha256', parentOf(name), 'base64url').slice(0, 8)
}

export function ownCountOf(remote: Entry | undefined): number {
  return remote?.privacy?.counts[0] ?? 0
}

/** What a set of objects says of their folders. All names are names in the store. */
export class StoredPrivacy {
  /** For each folder, how many objects give each count. */
  readonly #counts = new Map<string, Map<number, number>>()
  /** The same for objects that were renamed, whose counts are those of the folders that they came from. */
  readonly #formerCounts = new Map<string, Map<number, number>>()

  add(name: string, remote: Entry | undefined): void {
    this.#tally(name, remote, 1)
  }

  delete(name: string, remote: Entry | undefined): void {
    this.#tally(name, remote, -1)
  }

  countOf(folder: string): number {
    return Math.max(0, ...(this.#counts.get(folder)?.keys() ?? []))
  }

  /** Whether nothing is said of the folder, but an object in it came from a private one. It may be that folder, renamed. */
  mayBePrivate(folder: string): boolean {
    return this.countOf(folder) === 0 && [...(this.#formerCounts.get(folder)?.keys() ?? [])].some(isPrivateAt)
  }

  #tally(name: string, remote: Entry | undefined, change: 1 | -1): void {
    if (!remote?.privacy) return
    const { counts, folderMark } = remote.privacy
    const table = folderMark === folderMarkOf(name) ? this.#counts : this.#formerCounts
    if (remote.kind === 'folder') tally(this.#counts, name, ownCountOf(remote), change)
    let folder = parentOf(name)
    for (const count of counts.slice(1)) {
      if (folder === '') return
      tally(table, folder, count, change)
      folder = parentOf(folder)
    }
  }
}

function tally(table: Map<string, Map<number, number>>, folder: string, count: number, change: number): void {
  if (count === 0) return
  const objects = table.get(folder) ?? new Map<number, number>()
  const total = (objects.get(count) ?? 0) + change
  if (total > 0) objects.set(count, total)
  else objects.delete(count)
  if (objects.size > 0) table.set(folder, objects)
  else table.delete(folder)
}
