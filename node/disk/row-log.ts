import {
  closeSync,
  constants,
  fdatasync,
  fsyncSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
} from 'node:fs'
import { rm } from 'node:fs/promises'
import { basename, dirname } from 'node:path'
import { promisify } from 'node:util'
import { roundUp } from '../../protocol/support/bytes.ts'
import { sortable } from '../../protocol/support/ids.ts'
import { flushFolder } from '../durable.ts'
import { type Changes, decodeEntry, encodeEntry, type Logged } from './log-entry.ts'
import { writeAll } from './write-all.ts'

const flushData = promisify(fdatasync)

/** Saves a trip through the thread pool. Elsewhere the flag is missing, or promises less than a flush. */
const WRITE_THROUGH = process.platform === 'linux' ? constants.O_DSYNC : 0
/** Small entries grow a file in steps, since a flush that changes its length costs a second write. */
const GROWTH_BYTES = 256 * 1024
const SMALL_ENTRY_BYTES = 16 * 1024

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

/** Commits that the database does not have yet: numbered entries, in files named after their first. */
export class RowLog {
  #last: number
  #file: OpenFile | undefined
  /** Oldest first. The last may be open. */
  #paths: string[] = []

  /** Replays the entries that follow number `saved` without a gap, and removes the files that have none. */
  constructor(
    private readonly databasePath: string,
    saved: number,
    replay: (entry: Logged) => void,
  ) {
    const unread = new Set(logFilesOf(databasePath))
    let rest: Buffer = Buffer.alloc(0)
    for (this.#last = saved; ; this.#last++) {
      // A file that begins here overrules the end of the one before, which is then a write that failed.
      const path = this.#pathFor(this.#last + 1)
      if (unread.delete(path)) {
        rest = readFlushed(path)
        this.#paths.push(path)
      }
      const entry = decodeEntry(rest, this.#last + 1)
      if (!entry) break
      replay(entry)
      rest = rest.subarray(entry.length)
    }
    // They are saved already, or continue a database that has been lost or put back.
    for (const path of unread) rmSync(path)
  }

  /** The number of the newest entry. */
  get last(): number {
    return this.#last
  }

  /** One at a time. Resolves once the entry is durable. */
  async append(changes: Changes): Promise<Logged> {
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
      this.close()
      throw error
    }
    file.end = end
    file.length = Math.max(file.length, end + zeros)
    this.#last++
    return entry
  }

  /** Between appends only. Later entries go to a new file. The result removes the files so far. */
  cut(): () => Promise<void> {
    this.close()
    const next = this.#pathFor(this.#last + 1)
    const paths = this.#paths.filter((path) => path !== next)
    return async () => {
      for (const path of paths) await rm(path, { force: true })
      this.#paths = this.#paths.filter((path) => !paths.includes(path))
    }
  }

  close(): void {
    if (this.#file) closeSync(this.#file.descriptor)
    this.#file = undefined
  }

  async #create(): Promise<OpenFile> {
    const path = this.#pathFor(this.#last + 1)
    const { O_WRONLY, O_CREAT, O_TRUNC } = constants
    const descriptor = openSync(path, O_WRONLY | O_CREAT | O_TRUNC | WRITE_THROUGH, 0o600)
    if (!this.#paths.includes(path)) this.#paths.push(path)
    await flushFolder(dirname(path)).catch((error) => {
      closeSync(descriptor)
      throw error
    })
    return { descriptor, end: 0, length: 0 }
  }

  #pathFor(firstEntry: number): string {
    return `${this.databasePath}-wal-${sortable(firstEntry)}`
  }
}

/** A process that was killed may have left an entry that the system has and the disk does not. */
function readFlushed(path: string): Buffer {
  const descriptor = openSync(path, 'r+')
  try {
    fsyncSync(descriptor)
    return readFileSync(descriptor)
  } finally {
    closeSync(descriptor)
  }
}
