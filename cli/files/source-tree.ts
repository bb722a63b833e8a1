import { isUtf8 } from 'node:buffer'
import { lstatSync } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { normalizeName } from '../../protocol/names.ts'
import { explainFileError } from '../errors.ts'
import { isUnfinished } from './partials.ts'

export interface SourceFile {
  path: string
  /** The object that it becomes. */
  name: string
  size: number
}

/** The regular files under `root`, named under `folder`. Links are not followed. The rest goes to `skip`. */
export async function findSourceFiles(
  root: string,
  folder: string,
  skip: (path: string, reason: string) => void,
  signal: AbortSignal,
): Promise<SourceFile[]> {
  const byName = new Map<string, SourceFile[]>()

  async function visitFolder(path: string, name: string): Promise<void> {
    for (const entry of await readdir(path, { encoding: 'buffer' })) {
      signal.throwIfAborted()
      // An unfinished download is not the user's file, and a later `get -r` would write it over a partial in use.
      if (isUnfinished(entry.toString())) continue
      const entryPath = join(path, entry.toString())
      try {
        if (isUtf8(entry)) await visit(entryPath, normalizeName(`${name}/${entry}`))
        else skip(entryPath, 'its name is not valid UTF-8')
      } catch (error) {
        const explained = explainFileError(error, 'read', entryPath)
        if (signal.aborted || !(explained instanceof Error)) throw error
        skip(entryPath, explained.message)
      }
    }
  }

  async function visit(path: string, name: string): Promise<void> {
    const stats = lstatSync(path)
    if (stats.isDirectory()) await visitFolder(path, name)
    else if (stats.isFile()) byName.set(name, [...(byName.get(name) ?? []), { path, name, size: stats.size }])
    else skip(path, stats.isSymbolicLink() ? 'it is a symbolic link' : 'it is not a regular file')
  }

  try {
    await visitFolder(root, folder)
  } catch (error) {
    throw explainFileError(error, 'read', root)
  }
  return [...byName.values()].flatMap((files) => {
    if (files.length === 1) return files
    // Neither is stored: whichever won could overwrite what the other stored on an earlier day.
    for (const { path } of files) skip(path, 'another file has the same name in Unicode NFC; rename one')
    return []
  })
}
