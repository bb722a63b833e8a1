import { constants, existsSync } from 'node:fs'
import { access, readFile, stat } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import type { Log } from '../../protocol/environment.ts'
import { StoreError } from '../../protocol/errors.ts'
import { flushFolder } from '../os/durable.ts'
import { hasCode, unlessMissing } from '../os/files.ts'
import { renameWhenFree } from '../platform/held-files.ts'
import { logFilesOf } from './row-log.ts'
import { checkRowsAtStart } from './rows-check.ts'
import { createRows, salvageRows } from './salvage.ts'
import { beginSetAside, forgetRestartAdvice, listSetAside, noteIncident } from './set-aside.ts'

const PROGRESS_MS = 10_000

interface Circumstances {
  /** Nothing in the directory shows that it ever had a database. */
  isNew: boolean
  /** The code leaves enough other peers to rebuild this one. */
  canBeRebuilt: boolean
  log: Log
}

/**
 * Sees to it that `path` is a database that LMDB can safely open, and that does not vote if it has lost anything.
 * The caller holds the directory's lock. Call the result after closing a database that gave no trouble.
 */
export async function prepareRows(path: string, circumstances: Circumstances): Promise<() => Promise<void>> {
  const { isNew, log } = circumstances
  const file = basename(path)
  for (const each of [path, `${path}-lock`, ...logFilesOf(path)]) await requireAccess(each)
  // A command that waits for the node takes these lines as a sign of life.
  const progress = setInterval(() => log.info({ file }, 'still checking the database'), PROGRESS_MS)
  try {
    const { verdict, noteCleanStop } = await checkRowsAtStart(path)
    if (verdict.state === 'unchecked')
      log.warn({ file, cause: verdict.reason }, 'could not check the database')
    if (verdict.state === 'damaged') await replaceRows(path, `is damaged (${verdict.reason})`, circumstances)
    if (verdict.state === 'missing')
      await (isNew ? beginRows(path) : replaceRows(path, 'is missing', circumstances))
    if (!(await canReadLog(path)))
      await replaceRows(path, 'has a log that the disk cannot read', circumstances)
    await forgetRestartAdvice(dirname(path))
    return noteCleanStop
  } finally {
    clearInterval(progress)
  }
}

/** The newest file that may have rows of the database at `path`. */
export async function lastRowsOf(path: string): Promise<string | undefined> {
  const setAside = (await listSetAside(dirname(path))).map((folder) => join(folder, basename(path)))
  return [...setAside, path].findLast((file) => existsSync(file))
}

/** LMDB's binding may crash where it cannot open a file. */
async function requireAccess(path: string): Promise<void> {
  const advice = 'then run "rwmesh run --detach"'
  const found = await unlessMissing(
    access(path, constants.R_OK | constants.W_OK).then(() => stat(path)),
  ).catch((error) => {
    throw new StoreError(`cannot open ${path} (${error.code}); let this user read and write it, ${advice}`)
  })
  if (found && !found.isFile()) throw new StoreError(`${path} is not a file; move it away, ${advice}`)
}

async function canReadLog(path: string): Promise<boolean> {
  for (const file of logFilesOf(path)) {
    if (hasCode(await readFile(file).catch((error) => error), 'EIO')) return false
  }
  return true
}

/** The file gets its name only when it is whole, so that a crash in the first start does not look like damage. */
async function beginRows(path: string): Promise<void> {
  await createRows(draftOf(path), (database) => database.save([], 0))
  await renameWhenFree(draftOf(path), path)
  await flushFolder(dirname(path))
}

/** A crash at any step leaves the damaged database, or none, or the new one, and none of those votes. */
async function replaceRows(
  path: string,
  finding: string,
  { canBeRebuilt, log }: Circumstances,
): Promise<void> {
  const [directory, file, draft] = [dirname(path), basename(path), draftOf(path)]
  log.error({ file, finding }, 'the database has lost rows, so this member does not vote until it is rebuilt')
  try {
    await salvageRows(path, await lastRowsOf(path), draft).catch((error) => {
      if (!canBeRebuilt || !hasCode(error, 'ENOSPC', 'EDQUOT', 'EIO')) throw error
      log.warn({ file, cause: error.code }, 'could not copy the rows that are left, so it begins with none')
      return salvageRows(path, undefined, draft)
    })
    const [hasFile, logFiles] = [existsSync(path), logFilesOf(path)]
    const setAside = hasFile || logFiles.length > 0 ? await beginSetAside(directory) : undefined
    if (hasFile) await setAside?.(path)
    await renameWhenFree(draft, path)
    await flushFolder(directory)
    for (const logFile of logFiles) await setAside?.(logFile)
  } catch (error) {
    const { code, message } = Object(error)
    const advice = 'make room on that disk, then run "rwmesh run --detach"'
    const failure = new StoreError(
      `${path} ${finding}, and a new one cannot be written (${code ?? message}); ${advice}`,
    )
    // With the code, a caller can give up its ballast and try again.
    throw Object.assign(failure, { code })
  }
  await noteIncident(directory, { file, finding, remedy: 'rebuild' })
}

function draftOf(path: string): string {
  return `${path}.new`
}
