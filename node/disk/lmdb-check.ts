import { statSync } from 'node:fs'
import { hasCode } from '../os/files.ts'
import { CAN_READ_PAGES, type PageVisitor, walkPages } from './lmdb-pages.ts'
import { tryInChild } from './lmdb-trial.ts'

/** `unchecked` says nothing against the file: the check lacked rights, memory or the like. Never set such a file aside. */
export type LmdbVerdict = { state: 'whole' | 'missing' } | { state: 'damaged' | 'unchecked'; reason: string }

export interface CheckOptions {
  /** False spares the child process, which takes a tenth of a second. The pages are read all the same. */
  isDoubtful?: boolean
  /** LMDB has no checksums, so only the owner of the rows can tell whether their bytes are right. */
  onRow?: PageVisitor['onRow']
}

class Fault extends Error {}

/**
 * Whether LMDB can safely open a file that this process does not have open. It changes nothing in the file.
 * First the pages are read without LMDB, which also shows what LMDB would not notice: a wrong list of free pages, and a
 * lost header. Then LMDB reads every row, in a child process.
 */
export async function checkLmdb(path: string, options: CheckOptions = {}): Promise<LmdbVerdict> {
  const { isDoubtful = true, onRow } = options
  const onFault = (reason: string) => {
    throw new Fault(reason)
  }
  try {
    // LMDB would take an empty file for a new database.
    if (statSync(path).size === 0) onFault('it is empty')
    if (CAN_READ_PAGES) await walkPages(path, { onRow, onFault })
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return { state: 'missing' }
    return { state: error instanceof Fault ? 'damaged' : 'unchecked', reason: Object(error).message }
  }
  if (CAN_READ_PAGES && !isDoubtful) return { state: 'whole' }

  const attempt = () => tryInChild(path, CAN_READ_PAGES ? 'keys' : 'values')
  let trial = await attempt()
  // Damage shows every time. A laptop that slept through the first attempt, or a stray signal, does not.
  if (trial.outcome === 'damaged') trial = await attempt()
  if (trial.outcome === 'damaged') return { state: 'damaged', reason: trial.reason }
  if (trial.outcome === 'failed' && !CAN_READ_PAGES) return { state: 'unchecked', reason: trial.reason }
  return { state: 'whole' }
}
