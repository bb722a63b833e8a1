import { lstatSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { attempt } from '../errors.ts'
import { childOf, foldCase } from '../plan/names.ts'

/** The local tree lacks what is left out, so rules ask the disk. */
export function isOnDisk(directory: string, path: string): boolean {
  return statOnDisk(directory, path) !== undefined
}

export function statOnDisk(directory: string, path: string) {
  const stat = (spelt: string) => attempt(() => lstatSync(join(directory, spelt), { throwIfNoEntry: false }))
  return stat(path) ?? stat(path.normalize('NFD'))
}

/** The paths on the disk that differ from `path` at most in case. Where a name is there as it is, that one alone counts. */
export function spellingsOf(directory: string, path: string): string[] {
  let found = [{ path: '', diskPath: directory }]
  for (const wanted of path.split('/')) {
    found = found.flatMap((folder) => {
      const folded = foldCase(wanted)
      const alike = (attempt(() => readdirSync(folder.diskPath)) ?? []).filter(
        (name) => foldCase(name) === folded,
      )
      const exact = alike.filter((name) => name.normalize('NFC') === wanted)
      return (exact.length > 0 ? exact : alike).map((name) => ({
        path: childOf(folder.path, name.normalize('NFC')),
        diskPath: join(folder.diskPath, name),
      }))
    })
  }
  return found.map((each) => each.path)
}
