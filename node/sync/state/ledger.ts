import type { Attributes } from '../../../protocol/api.ts'
import type { Clock } from '../../../protocol/environment.ts'
import type { OfferCursor } from '../../../protocol/schema/index.ts'
import { sleep } from '../../../protocol/support/waiting.ts'
import { GroupCommit } from '../../disk/group-commit.ts'
import type { Edit } from '../plan/edits.ts'
import type { Entry, Local, PrivacyNote, Synced } from '../plan/entries.ts'
import type { Held } from '../plan/replica.ts'
import type { Digest } from './blocks.ts'
import { holdsBlocks, type LedgerFile } from './ledger-file.ts'

/** After a commit of more rows than this, the next waits a little, so that a burst takes few flushes. */
const BUSY_ROWS = 16
const BUSY_SPACING_MS = 30
/** On a machine that is short of time, it waits until commits take only a third of that, up to this. */
const MAX_SPACING_MS = 120
const COMMIT_DUTY = 1 / 3

/** A change to the directory that may or may not have been made when the node stopped. */
export interface Intent {
  path: string
  /** The hash of the file that it replaces or deletes. */
  displaces?: string
  /** What it puts there. */
  places?: Pick<Synced, 'kind' | 'hash' | 'version' | 'bodyId' | 'isBehind'> & { edit?: Edit }
  aside?: Aside
  /** The old name, if it follows a rename. */
  ends?: { path: string; deletion: Edit }
  /** The draft of that, as it was before it got its name. */
  drafted?: Local
  /** The path is in a private folder, which may be gone by the time that a displaced file is given back. */
  isInPrivateFolder?: boolean
  /** The trees know what came of it, and it is kept only for the sake of the displaced file. */
  isOver?: boolean
}

/** The conflict copy that a file becomes. `loser` is the edit that it holds, unless it has changed since that. */
export interface Aside {
  copy: string
  loser?: Edit
}

type ByPath<Row> = Record<string, Row>

/** The rows of each table, by key. */
interface Tables {
  synced: ByPath<Synced>
  /** `position` is its place in the `EditLog`. */
  held: ByPath<{ edit: Held; position: number }>
  /** Only in the ledger of an earlier release: the writes whose outcome it had not heard. */
  sent: ByPath<{ local: Local; origin: { token: string } | { path: string } }>
  privacy: ByPath<PrivacyNote>
  /** The synced folders over which another disk was seen mounted. */
  mounts: ByPath<1>
  /** Of a large file, as it was synced. See also `storedBlocksKey`. */
  blocks: ByPath<Digest>
  /** The last synced state of a file that is gone, by which sync recognises a copy from a backup. */
  deleted: ByPath<Synced>
  /** The store's latest version. `isBound` once the feed has told which id this name has. */
  remote: ByPath<{
    version: number
    entry?: Entry
    mark?: Omit<Edit, 'entry' | 'version'>
    isBound?: boolean
  }>
  /** The deletions whose names the feed has not told, by the mark of the name. */
  unnamed: Record<string, { version: number; attributes?: Attributes }>
  /** By member: how far this folder has followed its folders. They count only while `listening` is the same. */
  positions: Record<string, { listening: number; cursors: OfferCursor[] }>
  /** By the feed's id. */
  ids: Record<string, { version: number; path?: string }>
  /** By the name of the draft. */
  intents: Record<string, Intent>
  /** `generation` is that of the directory's mark, and `lostAt` when the ledger before this one was lost. The rest are flags. */
  numbers: {
    generation: number
    lostAt: number
    listening: number
    paused: 1
    removed: 1
    emptied: 1
    knowsEdits: 1
  }
  /** The position in the feed, this member's name, a stamp of the rules, and the id that the folder has under those. */
  texts: { cursor: string; author: string; rules: string; folderId: string }
}

/** Where the block hashes of the store's version are, while an edit of it waits. No path begins with a slash. */
export const storedBlocksKey = (path: string): string => `/${path}`

type Table = keyof Tables
type Key<T extends Table> = keyof Tables[T] & string

/** What a folder remembers between runs. Changes show at once, and are saved in batches, in order. */
export class Ledger {
  readonly #commits = new GroupCommit<unknown>(
    () => this.#linger(),
    (rows) => this.#write(rows),
  )
  #saving = new Map<string, unknown>()
  #notBeforeMs = 0

  /** `beforeCommit` makes durable the changes to the directory that the rows describe. */
  constructor(
    private readonly file: LedgerFile,
    private readonly clock: Clock,
    private readonly beforeCommit: () => Promise<void>,
  ) {}

  get<T extends Table, K extends Key<T>>(table: T, key: K): Tables[T][K] | undefined {
    const row = `${table}:${key}`
    const newer = [this.#commits.pending, this.#saving].find((rows) => rows.has(row))
    const value = !newer && holdsBlocks(row) ? this.file.blocks(row) : (newer ?? this.file.rows).get(row)
    return value as Tables[T][K] | undefined
  }

  set<T extends Table, K extends Key<T>>(table: T, key: K, value: Tables[T][K] | undefined): void {
    this.#commits.pending.set(`${table}:${key}`, value)
  }

  /** For `beforeCommit`: adds a row to the commit that is about to be made. */
  include<T extends Table, K extends Key<T>>(table: T, key: K, value: Tables[T][K]): void {
    this.#saving.set(`${table}:${key}`, value)
  }

  /** The rows as last saved. */
  *rows<T extends Exclude<Table, 'blocks'>>(table: T): Generator<[string, Tables[T][Key<T>]]> {
    const start = `${table}:`
    for (const [row, value] of this.file.rows) {
      if (row.startsWith(start)) yield [row.slice(start.length), value as Tables[T][Key<T>]]
    }
  }

  /** Resolves once every change so far is durable. */
  save(): Promise<void> {
    return this.#commits.commit()
  }

  async close(): Promise<void> {
    await this.save().finally(() => this.file.close())
  }

  #linger(): Promise<void> | undefined {
    const waitMs = this.#notBeforeMs - this.clock.elapsed()
    return waitMs > 0 ? sleep(this.clock, waitMs) : undefined
  }

  async #write(rows: Map<string, unknown>): Promise<void> {
    if (rows.size === 0) return
    const startMs = this.clock.elapsed()
    this.#saving = rows
    try {
      await this.beforeCommit()
      await this.file.write(rows)
    } catch (error) {
      this.#commits.pending = new Map([...rows, ...this.#commits.pending])
      throw error
    } finally {
      this.#saving = new Map()
      const spacingMs = Math.min((this.clock.elapsed() - startMs) / COMMIT_DUTY, MAX_SPACING_MS)
      if (rows.size > BUSY_ROWS) this.#notBeforeMs = startMs + Math.max(BUSY_SPACING_MS, spacingMs)
    }
  }
}
