import { statSync } from 'node:fs'
import type { RootDatabase } from 'lmdb'
import { flushLmdbCommit } from '../platform/flush.ts'
import { thisSystem } from '../platform/system.ts'
import { parseEntryNumber, withChecksum } from './last-entry.ts'
import { openLmdb, translated, writeBatch } from './lmdb.ts'
import { usedBytesIn } from './lmdb-usage.ts'
import { rangeOf, tableOf } from './sorted-keys.ts'

/**
 * LMDB keeps every map that it outgrows, and their pages count as resident once for each. A large one costs
 * only addresses, except on Windows, where the file would grow to fill it.
 */
const FIRST_MAP = thisSystem.growsMappedFiles || !process.arch.endsWith('64') ? {} : { mapSize: 2 ** 30 }

/** This key sorts after every row, so no listing of rows includes it. */
export const SAVED_ENTRY = '\x7fwal'

/** Tables that list work to do are short and often asked about, and opening a cursor costs more than the answer. */
const SHORT_TABLE_ROWS = 256

/** Rows in LMDB, with the number of the last log entry that they include. */
export class Database {
  readonly #lmdb: RootDatabase<Uint8Array, Buffer>
  /** By table: all its keys as of the last save, or nothing if it is not short. */
  readonly #shortTables = new Map<string, string[] | undefined>()

  constructor(private readonly path: string) {
    this.#lmdb = openLmdb({ path, encoding: 'binary', keyEncoding: 'binary', ...FIRST_MAP })
  }

  /** 0 if the stored number is corrupt. The log then does not follow on from it, which shows as a gap. */
  get savedEntry(): number {
    return parseEntryNumber(this.get(SAVED_ENTRY)?.toString() ?? '')
  }

  /** What its pages in use take of the disk, and what else the file takes, which later rows can use. */
  get space(): { usedBytes: number; freeBytes: number } {
    const { size, blocks } = statSync(this.path)
    const usedBytes = translating(() => usedBytesIn(this.#lmdb)) ?? size
    return { usedBytes, freeBytes: Math.max(0, Math.min(size, 512 * blocks) - usedBytes) }
  }

  get(key: string): Uint8Array | undefined {
    return translating(() => this.#lmdb.getBinary(Buffer.from(key)))
  }

  /** Up to `limit` keys that start with `prefix`, are not below `from` and pass `isWanted`, in order. */
  keys(prefix: string, from: string, limit: number, isWanted: (key: string) => boolean): string[] {
    const table = tableOf(prefix)
    if (!this.#shortTables.has(table)) {
      const first = this.#scan(table, table, SHORT_TABLE_ROWS + 1, () => true)
      this.#shortTables.set(table, first.length <= SHORT_TABLE_ROWS ? first : undefined)
    }
    const all = this.#shortTables.get(table)
    if (!all) return this.#scan(prefix, from, limit, isWanted)
    return rangeOf(all, prefix, from, Infinity).filter(isWanted).slice(0, limit)
  }

  /** One flushed transaction. It has read all of `rows` by the time it returns its promise. */
  async save(rows: Iterable<[string, Uint8Array | undefined]>, entry: number): Promise<void> {
    const encoded = Array.from(rows, ([key, value]) => [Buffer.from(key), value] as const)
    try {
      await writeBatch(this.#lmdb, [...encoded, [Buffer.from(SAVED_ENTRY), Buffer.from(withChecksum(entry))]])
      await flushLmdbCommit(this.path)
    } catch (error) {
      throw translated(error)
    } finally {
      this.#shortTables.clear()
    }
  }

  close(): Promise<void> {
    return this.#lmdb.close()
  }

  #scan(prefix: string, from: string, limit: number, isWanted: (key: string) => boolean): string[] {
    const keys: string[] = []
    const range = { start: Buffer.from(from), end: Buffer.from(`${prefix}\x7f`) }
    translating(() => {
      for (const stored of this.#lmdb.getKeys(range)) {
        if (keys.length >= limit) break
        const key = stored.toString()
        if (isWanted(key)) keys.push(key)
      }
    })
    return keys
  }
}

function translating<T>(read: () => T): T {
  try {
    return read()
  } catch (error) {
    throw translated(error)
  }
}
