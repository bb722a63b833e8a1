import { statSync, writeFileSync } from 'node:fs'
import { constants } from 'node:os'
import { toNamespacedPath } from 'node:path'
import { type Key, open, type RootDatabase, type RootDatabaseOptionsWithPath } from 'lmdb'
import { hasCode } from '../os/files.ts'
import { diskFullError, freeSpaceAt, isOutOfSpace } from '../os/free-space.ts'
import { type System, thisSystem } from '../platform/system.ts'

/** LMDB's own codes for a page that is not what it should be. */
export const CORRUPTION_CODES = new Set([-30797, -30796, -30793, -30782, -30779])

/** On Windows LMDB passes on the system's own codes, whose numbers mean other things as errno. */
const WIN32_CODES = {
  ENOENT: [2, 3],
  EMFILE: [4],
  EACCES: [5],
  ENOMEM: [8, 14, 1450, 1455],
  EROFS: [19],
  EIO: [23, 29, 30, 483, 1117, 1392, 1393],
  EBUSY: [32, 33, 1224],
  ENOSPC: [39, 112],
  EINVAL: [87],
  EFBIG: [223],
  EDQUOT: [1295],
}

/** A disk that has cut a write short has less than this free. */
const SHORT_WRITE_FREE_BYTES = 64 * 1024
/** The part of its lock file that LMDB touches. */
const LOCK_FILE_BYTES = 8192

/** Opens a database of one file. It turns `overlappingSync` off, with which a commit would resolve before it is flushed. */
export function openLmdb<Value, K extends Key>(
  options: RootDatabaseOptionsWithPath & { path: string },
): RootDatabase<Value, K> {
  // Without this form, which Node gives its own calls, Windows refuses a path of over 260 characters.
  const path = toNamespacedPath(options.path)
  writeLockFile(`${path}-lock`)
  try {
    return open({ ...options, path, noSubdir: true, overlappingSync: false, eventTurnBatching: false })
  } catch (error) {
    throw translated(error)
  }
}

/** LMDB would make this file as a hole, and map it. On a full disk, the first write there would end the process with a signal. */
function writeLockFile(path: string): void {
  const { size = 0, blocks = 0 } = statSync(path, { throwIfNoEntry: false }) ?? {}
  if (size < LOCK_FILE_BYTES || blocks === 0)
    writeFileSync(path, Buffer.alloc(LOCK_FILE_BYTES), { mode: 0o600 })
}

/** One flushed transaction, which removes the rows that have no value. It has read `rows` when it returns its promise. */
export async function writeBatch<Value, K extends Key>(
  lmdb: RootDatabase<Value, K>,
  rows: Iterable<readonly [K, Value | undefined]>,
): Promise<void> {
  try {
    await lmdb.batch(() => {
      for (const [key, value] of rows) void (value === undefined ? lmdb.remove(key) : lmdb.put(key, value))
    })
  } catch (error) {
    // LMDB rejects a second promise with the cause, which must not go unhandled.
    throw (await Object(error).commitError?.catch((cause: unknown) => cause)) ?? error
  }
}

/** Puts a failed write to the database at `path` plainly if the disk is full. LMDB calls a short write an I/O error. */
export function blamingFullDisk(error: unknown, path: string): unknown {
  const named = translated(error)
  const isFull =
    isOutOfSpace(named) || (hasCode(named, 'EIO') && freeSpaceAt(path).freeBytes < SHORT_WRITE_FREE_BYTES)
  return isFull ? diskFullError(error) : error
}

/** Gives LMDB's numbered errors the codes that Node's own have. */
export function translated(error: unknown, system: System = thisSystem): unknown {
  const { code, message } = Object(error) as { code?: unknown; message?: string }
  if (typeof code !== 'number') return error
  const numbersByName = system.hasWin32Errors ? WIN32_CODES : constants.errno
  const [name] = Object.entries(numbersByName).find(([, numbers]) => [numbers].flat().includes(code)) ?? []
  return Object.assign(new Error(message, { cause: error }), {
    code: CORRUPTION_CODES.has(code) ? 'EIO' : name,
  })
}
