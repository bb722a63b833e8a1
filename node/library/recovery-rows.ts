import { existsSync } from 'node:fs'
import { copyFile } from 'node:fs/promises'
import { join } from 'node:path'
import { ignore } from '../../protocol/support/waiting.ts'
import { pathsIn } from '../disk/directory.ts'
import { lastEntryFileOf } from '../disk/last-entry.ts'
import { lastRowsOf } from '../disk/prepare-rows.ts'
import { copyRows, RowStore } from '../disk/row-store.ts'
import { checkRows } from '../disk/rows-check.ts'
import { salvageRows } from '../disk/salvage.ts'
import { hasCode } from '../os/files.ts'

/**
 * Opens a copy, in `scratch`, of a stopped peer's rows, or says what is wrong with them. Even a reader of LMDB writes to
 * its lock file, and a peer notes what it learns from the others.
 */
export async function openRowsCopy(directory: string, scratch: string): Promise<RowStore | string> {
  const { rows: path } = pathsIn(directory)
  const copy = join(scratch, 'copy.mdb')
  if (!existsSync(path)) return `${path} is missing`
  try {
    await copyRows(path, copy)
  } catch (error) {
    if (!hasCode(error, 'EIO', 'EACCES', 'EPERM', 'EISDIR')) throw error
    return `${path} or its log cannot be read (${Object(error).code})`
  }
  await copyFile(lastEntryFileOf(path), lastEntryFileOf(copy)).catch(ignore)
  const verdict = await checkRows(copy, { isDoubtful: false, readsSymbols: false })
  if (verdict.state === 'damaged') return `${path} is damaged (${verdict.reason})`
  const rows = new RowStore(copy)
  if (!rows.hasLostCommits) return rows
  await rows.close()
  return `${path} has lost its latest changes, which were in ${path}-wal-*`
}

/** Whatever can still be read of rows that `openRowsCopy` has refused. Undefined if there is no file to read. */
export async function openSalvagedRows(directory: string, scratch: string): Promise<RowStore | undefined> {
  const { rows: path } = pathsIn(directory)
  const [damaged, salvaged] = [await lastRowsOf(path), join(scratch, 'salvaged.mdb')]
  if (damaged === undefined) return undefined
  try {
    await salvageRows(path, damaged, salvaged)
  } catch (error) {
    if (hasCode(error, 'EACCES', 'EPERM', 'EISDIR')) return undefined
    throw error
  }
  return new RowStore(salvaged)
}
