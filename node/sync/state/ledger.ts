import { setTimeout as sleep } from 'node:timers/promises'
import { open, type RootDatabase } from 'lmdb'
import { FormatError } from '../../../protocol/errors.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import type { Local, Remote, Sent, Synced } from '../plan/entries.ts'
import type { Digest } from './blocks.ts'

const FORMAT = 1
/** After a commit of more rows than this, the next waits a little, so that a burst takes few flushes. */
const BUSY_ROWS = 16
const BUSY_SPACING_MS = 30

/** A change to the disk that may or may not have been made when the node stopped. */
export interface Intent {
  path: string
  /** The hash of what it takes off the disk. */
  displaces?: string
  /** What it puts there. */
  places?: Pick<Synced, 'kind' | 'hash' | 'version' | 'bodyId'>
  /** The draft of that, as it was before. */
  drafted?: Local
  /** The trees know what came of it, and it is kept only for the sake of the displaced file. */
  isOver?: boolean
}

interface Tables {
  /** By path, as are the next four. */
  synced: Synced
  sent: Sent
  /** Of a large file, as it was synced. */
  blocks: Digest
  /** The last synced state of a file that is gone, by which a copy from a backup is known. */
  deleted: Synced
  /** `isBound` once the feed has told which id this name has. */
  remote: { version: number; entry?: Remote; isBound?: boolean }
  /** By the feed's id. */
  ids: { version: number; path?: string }
  /** By the name of the draft. */
  intents: Intent
  numbers: number
  texts: string
}

type Table = keyof Tables

/** What a folder remembers between runs. Changes show at once, and reach the disk together, in order. */
export class Ledger {
  readonly #database: RootDatabase
  #unsaved = new Map<string, unknown>()
  #saving = new Map<string, unknown>()
  #last: Promise<void> = Promise.resolve()
  #next: Promise<void> | undefined
  #notBeforeMs = 0

  /** `beforeCommit` makes durable whatever the rows so far speak of. */
  constructor(
    path: string,
    private readonly beforeCommit: () => Promise<void>,
  ) {
    // With overlappingSync, a commit would resolve before it is flushed.
    this.#database = open({ path, noSubdir: true, overlappingSync: false, eventTurnBatching: false })
    const format = this.get('numbers', 'format')
    if (format === undefined) this.set('numbers', 'format', FORMAT)
    else if (format !== FORMAT) {
      this.#database.close().catch(ignore)
      throw new FormatError(
        `${path} has format ${format}, and this release reads format ${FORMAT}; upgrade rwmesh`,
      )
    }
  }

  get<Name extends Table>(table: Name, key: string): Tables[Name] | undefined {
    const row = `${table}:${key}`
    const newer = [this.#unsaved, this.#saving].find((rows) => rows.has(row))
    return (newer ? newer.get(row) : this.#database.get(row)) as Tables[Name] | undefined
  }

  set<Name extends Table>(table: Name, key: string, value: Tables[Name] | undefined): void {
    this.#unsaved.set(`${table}:${key}`, value)
  }

  /** For `beforeCommit`: adds a row to the commit that is about to be made. */
  include<Name extends Table>(table: Name, key: string, value: Tables[Name]): void {
    this.#saving.set(`${table}:${key}`, value)
  }

  /** The rows as last saved. */
  *rows<Name extends Table>(table: Name): Generator<[string, Tables[Name]]> {
    for (const { key, value } of this.#database.getRange({ start: `${table}:`, end: `${table};` })) {
      yield [String(key).slice(table.length + 1), value]
    }
  }

  /** Resolves once every change so far is durable. Callers that come together share a commit. */
  save(): Promise<void> {
    this.#next ??= this.#last.then(async () => {
      const waitMs = this.#notBeforeMs - performance.now()
      if (waitMs > 0) await sleep(waitMs)
      this.#next = undefined
      return this.#commit()
    })
    this.#last = this.#next.catch(ignore)
    return this.#next
  }

  async close(): Promise<void> {
    await this.save().finally(() => this.#database.close())
  }

  async #commit(): Promise<void> {
    if (this.#unsaved.size === 0) return
    const rows = this.#unsaved
    if (rows.size > BUSY_ROWS) this.#notBeforeMs = performance.now() + BUSY_SPACING_MS
    this.#saving = rows
    this.#unsaved = new Map()
    try {
      await this.beforeCommit()
      await this.#database.batch(() => {
        for (const [key, value] of rows) {
          void (value === undefined ? this.#database.remove(key) : this.#database.put(key, value))
        }
      })
    } catch (error) {
      this.#unsaved = new Map([...rows, ...this.#unsaved])
      // LMDB rejects a second promise with the cause, which must not go unhandled.
      throw (await Object(error).commitError?.catch((cause: unknown) => cause)) ?? error
    } finally {
      this.#saving = new Map()
    }
  }
}
