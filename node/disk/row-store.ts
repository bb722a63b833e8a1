import { constants } from 'node:fs'
import { chmod, copyFile } from 'node:fs/promises'
import type { RowChange } from '../../protocol/environment.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { Database } from './database.ts'
import { GroupCommit } from './group-commit.ts'
import type { Changes, Logged } from './log-entry.ts'
import { RecentRows } from './recent-rows.ts'
import { logFilesOf, RowLog } from './row-log.ts'

/** The log is saved to the database once it is this long, or this old. */
const SAVE_BYTES = 8 * 2 ** 20
const SAVE_MS = 2000
/** Commits wait while the log is longer, and fail if it cannot be saved. */
const MAX_UNSAVED_BYTES = 3 * SAVE_BYTES

export interface RowStoreOptions {
  /** Commit straight to the database. */
  withoutLog?: boolean
  /** Told when saving begins to fail. The log keeps the commits meanwhile. */
  onSaveFailure?: (error: unknown) => void
}

/**
 * Rows in LMDB, behind a log. All commits that wait at the same time share one entry and one flush, where a
 * transaction would take two flushes and a page for every row.
 */
export class RowStore {
  /** The log has a gap, so acknowledged commits are lost. Its files stay until the next commit, so a restart sees that too. */
  hasLostCommits: boolean
  readonly #database: Database
  readonly #log: RowLog
  readonly #recent = new RecentRows()
  /** Appends, and the cuts of the log between them, take turns. */
  readonly #commits = new GroupCommit(
    () => new Promise(setImmediate),
    (changes: Changes) => this.#append(changes),
  )
  #unsavedBytes = 0
  #saving: Promise<void> | undefined
  #saveTimer: NodeJS.Timeout | undefined
  #isSaveFailing = false
  /** A direct commit failed, but may have landed. A restart would then skip a log entry with its number, so none is written. */
  #mayBeAhead = false
  #isClosed = false

  constructor(
    path: string,
    private readonly options: RowStoreOptions = {},
  ) {
    this.#database = new Database(path)
    try {
      this.#log = new RowLog(path, this.#database.savedEntry, (entry) => this.#note(entry, entry.length))
    } catch (error) {
      this.#isClosed = true
      this.#database.close().catch(ignore)
      throw error
    }
    this.hasLostCommits = this.#log.hasGap
  }

  get(key: string): Uint8Array | undefined {
    const recent = this.#recent.get(key)
    return recent ? recent.value : this.#database.get(key)
  }

  keys(prefix: string, from: string, limit: number): string[] {
    const saved = this.#database.keys(prefix, from, limit, (key) => !this.#recent.get(key))
    const recent = this.#recent.keys(prefix, from, limit)
    return recent.length === 0 ? saved : [...saved, ...recent].sort().slice(0, limit)
  }

  commit(changes: RowChange[]): Promise<void> {
    if (this.#isClosed) return Promise.reject(new Error('the rows are closed'))
    for (const { key, value } of changes) this.#commits.pending.set(key, value)
    return this.#commits.commit()
  }

  /** A log that cannot be saved now is replayed at the next start. */
  async close(): Promise<void> {
    this.#isClosed = true
    clearTimeout(this.#saveTimer)
    await this.#commits.betweenBatches(ignore)
    await this.#saving?.catch(ignore)
    await this.#save().catch(ignore)
    this.#log.close()
    await this.#database.close()
  }

  async #append(changes: Changes): Promise<void> {
    while (this.#unsavedBytes >= MAX_UNSAVED_BYTES && !this.hasLostCommits) await this.#save()
    const mayLog = !this.options.withoutLog && !this.hasLostCommits && !this.#mayBeAhead
    const logged = mayLog ? await this.#log.append(changes).catch(ignore) : undefined
    if (!logged) return this.#commitDirectly(changes)
    this.#note(logged.entry, logged.grownBytes)
    if (this.#unsavedBytes >= SAVE_BYTES) this.#save().catch(ignore)
  }

  /** On a full disk the log cannot grow, but the database has free pages of its own, and a peer must be able to delete. */
  async #commitDirectly(changes: Changes): Promise<void> {
    await this.#saving?.catch(ignore)
    const entry = this.#log.last + 1
    const before: Changes = new Map([...changes.keys()].map((key) => [key, this.get(key)]))
    this.#mayBeAhead = true
    await this.#database.save([...this.#recent, ...changes], entry).catch((error) => {
      // The commit may have landed after all, so the next save must write the old value of every row in it.
      this.#recent.apply(before, this.#log.last)
      throw error
    })
    this.hasLostCommits = false
    this.#mayBeAhead = false
    this.#log.skip()
    this.#recent.forgetUpTo(entry)
    this.#unsavedBytes = 0
    await this.#log.cut()()
  }

  #note({ changes, number }: Logged, bytes: number): void {
    this.#recent.apply(changes, number)
    this.#unsavedBytes += bytes
    this.#saveLater()
  }

  #saveLater(): void {
    if (this.#isClosed || this.#unsavedBytes === 0) return
    this.#saveTimer ??= setTimeout(() => {
      this.#saveTimer = undefined
      if (!this.#isClosed) void this.#commits.betweenBatches(() => void this.#save().catch(ignore))
    }, SAVE_MS).unref()
  }

  /** Call between appends. Those that follow go on while it runs. */
  #save(): Promise<void> {
    this.#saving ??= this.#moveToDatabase().finally(() => {
      this.#saving = undefined
      this.#saveLater()
    })
    return this.#saving
  }

  async #moveToDatabase(): Promise<void> {
    if (this.hasLostCommits) return
    const [entry, bytes] = [this.#log.last, this.#unsavedBytes]
    const removeFiles = this.#log.cut()
    try {
      if (bytes > 0 || this.#mayBeAhead) await this.#database.save(this.#recent, entry)
      this.#isSaveFailing = false
    } catch (error) {
      if (!this.#isSaveFailing) this.options.onSaveFailure?.(error)
      this.#isSaveFailing = true
      throw error
    }
    this.#recent.forgetUpTo(entry)
    this.#unsavedBytes -= bytes
    await removeFiles()
  }
}

/** Copies the rows of a node that is not running. */
export async function copyRows(path: string, copy: string): Promise<void> {
  for (const file of [path, ...logFilesOf(path)]) {
    const target = copy + file.slice(path.length)
    await copyFile(file, target, constants.COPYFILE_FICLONE)
    await chmod(target, 0o600)
  }
}
