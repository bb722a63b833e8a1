import { constants } from 'node:os'
import { crc32 } from 'node:zlib'
import { open, type RootDatabase } from 'lmdb'
import { rangeOf, tableOf } from './sorted-keys.ts'

/** LMDB's own codes for a page that is not what it should be. */
const CORRUPTION = new Set([-30797, -30796, -30793, -30782, -30779])

/**
 * LMDB keeps every map that it outgrows, and their pages count as resident once for each. A large one costs
 * only addresses, except on Windows, where the file would grow to fill it.
 */
const FIRST_MAP = process.platform === 'win32' || !process.arch.endsWith('64') ? {} : { mapSize: 2 ** 30 }

/** It sorts after every row, and so is in no range of them. */
const SAVED_ENTRY = Buffer.from('\x7fwal')

/** Tables that list work to do are short and often asked about, and opening a cursor costs more than the answer. */
const SHORT_TABLE_ROWS = 256

/** Rows in LMDB, with the number of the last log entry that they include. */
export class Database {
  readonly #lmdb: RootDatabase<Uint8Array, Buffer>
  /** By table: all its keys as of the last save, or nothing if it is not short. */
  readonly #shortTables = new Map<string, string[] | undefined>()

  constructor(path: string) {
    this.#lmdb = open({
      path,
      noSubdir: true,
      encoding: 'binary',
      keyEncoding: 'binary',
      // With it, a commit would resolve before it is flushed.
      overlappingSync: false,
      eventTurnBatching: false,
      ...FIRST_MAP,
    })
  }

  /** 0 if it is rotten, which no log that goes on from a real number fits. */
  get savedEntry(): number {
    const text = translating(() => this.#lmdb.getBinary(SAVED_ENTRY))?.toString() ?? ''
    const entry = Number.parseInt(text, 10)
    return text === withChecksum(entry) ? entry : 0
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
    const lmdb = this.#lmdb
    try {
      await lmdb.batch(() => {
        for (const [key, value] of rows)
          void (value ? lmdb.put(Buffer.from(key), value) : lmdb.remove(Buffer.from(key)))
        void lmdb.put(SAVED_ENTRY, Buffer.from(withChecksum(entry)))
      })
    } catch (error) {
      const { commitError } = error as { commitError?: Promise<never> }
      throw translated(commitError ? await commitError.catch((cause) => cause) : error)
    } finally {
      this.#shortTables.clear()
    }
  }

  close(): Promise<void> {
    return this.#lmdb.close()
  }

  #scan(prefix: string, from: string, limit: number, isWanted: (key: string) => boolean): string[] {
    const keys: string[] = []
    translating(() => {
      for (const stored of this.#lmdb.getKeys({
        start: Buffer.from(from),
        end: Buffer.from(`${prefix}\x7f`),
      })) {
        if (keys.length >= limit) break
        const key = stored.toString()
        if (isWanted(key)) keys.push(key)
      }
    })
    return keys
  }
}

function withChecksum(entry: number): string {
  return `${entry} ${crc32(String(entry))}`
}

function translating<T>(read: () => T): T {
  try {
    return read()
  } catch (error) {
    throw translated(error)
  }
}

/** Gives LMDB's numbered errors the codes that Node's own have. */
function translated(error: unknown): unknown {
  const { code, message } = Object(error) as { code?: unknown; message?: string }
  if (typeof code !== 'number') return error
  const [name] = Object.entries(constants.errno).find(([, number]) => number === code) ?? []
  return Object.assign(new Error(message, { cause: error }), { code: CORRUPTION.has(code) ? 'EIO' : name })
}
