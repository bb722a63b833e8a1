import { constants } from 'node:os'
import { open, type RootDatabase } from 'lmdb'
import type { RowChange } from '../../protocol/environment.ts'

/** LMDB's own codes for a page that is not what it should be. */
const CORRUPTION = new Set([-30797, -30796, -30793, -30782, -30779])

/**
 * LMDB keeps every map that it outgrows, and their pages count as resident once for each. A large one costs
 * only addresses, except on Windows, where the file would grow to fill it.
 */
const FIRST_MAP = process.platform === 'win32' || !process.arch.endsWith('64') ? {} : { mapSize: 2 ** 30 }

/** By key. Of several changes to one row in a transaction, only the last need be made. */
type Changes = Map<string, Uint8Array | undefined>

/** Rows in LMDB. All commits that wait at the same time share one transaction and one flush. */
export class RowStore {
  readonly #database: RootDatabase<Uint8Array, Buffer>
  #next: { changes: Changes; committed: Promise<void> } | undefined
  #last: Promise<unknown> = Promise.resolve()

  constructor(path: string) {
    this.#database = open({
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

  get(key: string): Uint8Array | undefined {
    return translating(() => this.#database.getBinary(Buffer.from(key)))
  }

  keys(prefix: string, from: string, limit: number): string[] {
    const range = { start: Buffer.from(from), end: Buffer.from(`${prefix}\x7f`), limit }
    return translating(() => Array.from(this.#database.getKeys(range), (key) => key.toString()))
  }

  commit(changes: RowChange[]): Promise<void> {
    if (!this.#next) {
      const gathered: Changes = new Map()
      const committed = this.#last.then(() => new Promise(setImmediate)).then(() => this.#write(gathered))
      this.#next = { changes: gathered, committed }
      this.#last = Promise.allSettled([committed])
    }
    for (const { key, value } of changes) this.#next.changes.set(key, value)
    return this.#next.committed
  }

  async close(): Promise<void> {
    await this.#last
    await this.#database.close()
  }

  async #write(changes: Changes): Promise<void> {
    this.#next = undefined
    const database = this.#database
    try {
      await database.batch(() => {
        for (const [key, value] of changes) {
          void (value ? database.put(Buffer.from(key), value) : database.remove(Buffer.from(key)))
        }
      })
    } catch (error) {
      const { commitError } = error as { commitError?: Promise<never> }
      throw translated(commitError ? await commitError.catch((cause) => cause) : error)
    }
  }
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
