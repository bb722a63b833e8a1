import { closeSync, constants, fsyncSync, ftruncate, openSync, readdirSync, readFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { basename, dirname } from 'node:path'
import { promisify } from 'node:util'
import { roundUp } from '../../protocol/support/bytes.ts'
import { fromSortable, sortable } from '../../protocol/support/ids.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { flushFolder } from '../os/durable.ts'
import { flushData, writeAll } from '../os/write-all.ts'
import { thisSystem } from '../platform/system.ts'
import { LastEntry } from './last-entry.ts'
import { type Changes, decodeEntry, encodeEntry, entriesAfter, type Logged } from './log-entry.ts'

const truncate = promisify(ftruncate)

/** Saves a trip through the thread pool. */
const WRITE_THROUGH = thisSystem.flushesOnWrite ? constants.O_DSYNC : 0
/** Small entries grow a file in steps, since a flush that changes its length costs a second write. */
const GROWTH_BYTES = 256 * 1024
const SMALL_ENTRY_BYTES = 16 * 1024
const MORE_THAN_A_FILE_HOLDS = 2 ** 20

interface OpenFile {
  descriptor: number
  end: number
  length: number
}

/** The log files of the database at `path`. */
export function logFilesOf(path: string): string[] {
  const start = `${basename(path)}-wal-`
  return readdirSync(dirname(path))
    .filter((name) => name.startsWith(start))
    .map((name) => path + name.slice(basename(path).length))
}

/** A number above that of every entry in the log of the database at `path`. */
export function numberPastLog(path: string, known = 0): number {
  return Math.max(newestFileOf(logFilesOf(path)), new LastEntry(path).read(), known) + MORE_THAN_A_FILE_HOLDS
}

function newestFileOf(paths: string[]): number {
  return Math.max(0, ...paths.map((path) => fromSortable(path.slice(path.lastIndexOf('-') + 1)) || 0))
}

/** Commits that the database does not have yet: numbered entries, in files named after their first. */
export class RowLog {
  /** Whether an entry is lost that had been durable. */
  readonly hasGap: boolean
  #last: number
  readonly #lastEntry: LastEntry
  #file: OpenFile | undefined
  /** The log files that may still exist. */
  readonly #paths: Set<string>

  /** Replays the entries that follow number `saved` without a gap. */
  constructor(
    private readonly databasePath: string,
    saved: number,
    replay: (entry: Logged) => void,
  ) {
    this.#paths = new Set(logFilesOf(databasePath))
    let rest: Buffer = Buffer.alloc(0)
    for (this.#last = saved; ; this.#last++) {
      // If a file begins with this entry, whatever is left in the file before it is from a write that failed.
      if (this.#paths.has(this.#nextPath)) rest = readFlushed(this.#nextPath)
      const entry = decodeEntry(rest, this.#last + 1)
      if (!entry) break
      replay(entry)
      rest = rest.subarray(entry.length)
    }
    // A crash can tear only the last entry.
    const goesOn =
      newestFileOf([...this.#paths]) > this.#last + 1 || !entriesAfter(rest, this.#last + 1).next().done
    this.#lastEntry = new LastEntry(databasePath)
    this.hasGap = goesOn || this.#lastEntry.read() > this.#last
    if (this.hasGap) this.#last = numberPastLog(databasePath, this.#last)
  }

  /** The number of the newest entry. */
  get last(): number {
    return this.#last
  }

  /** Counts an entry that went straight to the database. */
  skip(): void {
    this.#lastEntry.note(++this.#last)
    this.close()
  }

  /** One at a time. Resolves once the entry is durable. */
  async append(changes: Changes): Promise<{ entry: Logged; grownBytes: number }> {
    const { bytes, ...entry } = encodeEntry(changes, this.#last + 1)
    this.#file ??= await this.#create()
    const file = this.#file
    const end = file.end + bytes.length
    const zeros =
      end > file.length && bytes.length <= SMALL_ENTRY_BYTES ? roundUp(end, GROWTH_BYTES) - end : 0
    try {
      await writeAll(file.descriptor, zeros > 0 ? [bytes, Buffer.alloc(zeros)] : [bytes], file.end)
      if (!WRITE_THROUGH) await flushData(file.descriptor)
    } catch (error) {
      // After a failed flush, the system may take the file's pages for written when they are not.
      await truncate(file.descriptor, file.end).catch(ignore)
      this.close()
      throw error
    }
    const grownBytes = Math.max(0, end + zeros - file.length)
    file.end = end
    file.length += grownBytes
    this.#lastEntry.note(++this.#last)
    return { entry, grownBytes }
  }

  /** Between appends only. Later entries go to a new file. The result removes the files so far, if it can. */
  cut(): () => Promise<void> {
    this.close()
    const paths = [...this.#paths].filter((path) => path !== this.#nextPath)
    return async () => {
      for (const path of paths) await rm(path, { force: true }).then(() => this.#paths.delete(path), ignore)
    }
  }

  close(): void {
    const file = this.#file
    this.#file = undefined
    try {
      if (file) closeSync(file.descriptor)
      this.#lastEntry.close()
    } catch {
      // The descriptor is free all the same, and every acknowledged entry has been flushed.
    }
  }

  get #nextPath(): string {
    return `${this.databasePath}-wal-${sortable(this.#last + 1)}`
  }

  async #create(): Promise<OpenFile> {
    const path = this.#nextPath
    const { O_WRONLY, O_CREAT, O_TRUNC } = constants
    const descriptor = openSync(path, O_WRONLY | O_CREAT | O_TRUNC | WRITE_THROUGH, 0o600)
    this.#paths.add(path)
    await flushFolder(dirname(path)).catch((error) => {
      closeSync(descriptor)
      throw error
    })
    return { descriptor, end: 0, length: 0 }
  }
}

/** A killed process may have left an entry only in the page cache. It must be durable before anything relies on it. */
function readFlushed(path: string): Buffer {
  const descriptor = openSync(path, 'r+')
  try {
    fsyncSync(descriptor)
    return readFileSync(descriptor)
  } finally {
    closeSync(descriptor)
  }
}
