import { constants } from 'node:fs'
import { chmod, copyFile } from 'node:fs/promises'
import type { RowChange } from '../../protocol/environment.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { isOutOfSpace } from '../os/free-space.ts'
import { Database } from './database.ts'
import { GroupCommit } from './group-commit.ts'
import type { Changes, Logged } from './log-entry.ts'
import { RecentRows, rowBytes } from './recent-rows.ts'
import type { Reserve } from './reserve.ts'
import { logFilesOf, RowLog } from './row-log.ts'

/** The log is saved to the database once it is this long, or this old. */
const SAVE_BYTES = 8 * 2 ** 20
const SAVE_MS = 2000
/** Commits wait while the log is longer, and fail if it cannot be saved. */
const MAX_LOG_BYTES = 3 * SAVE_BYTES
/** Pages may be half empty. */
export const PAGE_BYTES_PER_ROW_BYTE = 2
/** A transaction copies the pages above each row that it changes, and the two after it cannot yet use the old ones. */
const SCRATCH_BYTES_PER_ROW = 64 * 1024
const MIN_TRANSACTION_ROWS = 8
/** Of a log that must be saved in parts. */
const PART_ROWS = 16

type Row = [key: string, value: Uint8Array | undefined]

export interface RowStoreOptions {
  /** Commit straight to the database. */
  withoutLog?: boolean
  /** Told when saving begins to fail. The log keeps the commits meanwhile. */
  onSaveFailure?: (error: unknown) => void
  /** With one, rows can still be changed when the disk is full. It is closed with the rows. */
  reserve?: Reserve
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
  #logBytes = 0
  /** Of commits that are not in the log yet. */
  #queuedBytes = 0
  #freePageBytes = 0
  /** Both are lower on a small or full disk. */
  #transactionRows = Infinity
  #saveBytes = SAVE_BYTES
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
    this.#measure()
  }

  /** Inside the database, as of its last transaction. */
  get freePageBytes(): number {
    return this.#freePageBytes
  }

  /** What the log's files take until the next save. */
  get logBytes(): number {
    return this.#logBytes
  }

  /** Of the rows that are on their way into the database. */
  get unsavedBytes(): number {
    return this.#queuedBytes + this.#recent.bytes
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
    if (this.#commits.pending.size + changes.length > this.#transactionRows) this.#commits.closeBatch()
    const { pending } = this.#commits
    for (const { key, value } of changes) {
      this.#queuedBytes += rowBytes(key, value) - rowBytes(key, pending.get(key))
      pending.set(key, value)
    }
    return this.#commits.commit()
  }

  /** Resolves once the commits so far are in the database, or could not be put there. */
  async settle(): Promise<void> {
    await this.#commits.betweenBatches(() => (this.#isClosed ? undefined : this.#saveAll().catch(ignore)))
  }

  /** A log that cannot be saved now is replayed at the next start. */
  async close(): Promise<void> {
    this.#isClosed = true
    clearTimeout(this.#saveTimer)
    await this.#commits.betweenBatches(ignore)
    await this.#saveAll().catch(ignore)
    this.options.reserve?.close()
    this.#log.close()
    await this.#database.close()
  }

  async #append(changes: Changes): Promise<void> {
    let bytes = 0
    for (const [key, value] of changes) bytes += rowBytes(key, value)
    try {
      while (this.#logBytes >= MAX_LOG_BYTES && !this.hasLostCommits) await this.#save()
      const allowedBytes = this.#rowBytesAllowedInLog()
      const mayLog = !this.options.withoutLog && !this.hasLostCommits && !this.#mayBeAhead
      const fits = this.#recent.bytes + bytes < allowedBytes
      const logged = mayLog && fits ? await this.#log.append(changes).catch(ignore) : undefined
      if (!logged) return await this.#commitDirectly(changes)
      this.#note(logged.entry, logged.grownBytes)
      if (this.#logBytes >= this.#saveBytes || this.#recent.bytes >= allowedBytes / 2)
        this.#save().catch(ignore)
    } finally {
      this.#queuedBytes -= bytes
    }
  }

  /**
   * Rows that the database had no room for would hold up every later commit, deletions too. So the log takes only what
   * would fit even if another program filled the disk now, and nothing once the disk is nearly full.
   */
  #rowBytesAllowedInLog(): number {
    const { reserve } = this.options
    if (!reserve) return Infinity
    const { freeBytes, marginBytes } = reserve.measure()
    const ownBytes = reserve.ballast.bytes + this.#freePageBytes
    this.#transactionRows = Math.max(MIN_TRANSACTION_ROWS, (ownBytes + freeBytes) / SCRATCH_BYTES_PER_ROW)
    this.#saveBytes = Math.min(SAVE_BYTES, marginBytes / 4)
    return Math.min(ownBytes, freeBytes - marginBytes) / PAGE_BYTES_PER_ROW_BYTE
  }

  /** On a full disk the log cannot grow, but the database has free pages of its own, and a peer must be able to delete. */
  async #commitDirectly(changes: Changes): Promise<void> {
    await this.#saving?.catch(ignore)
    if (this.options.reserve && this.#logBytes > 0) await this.#save()
    const entry = this.#log.last + 1
    const before: Changes = new Map([...changes.keys()].map((key) => [key, this.get(key)]))
    this.#mayBeAhead = true
    await this.#transact([...this.#recent, ...changes], entry).catch((error) => {
      // If the commit has landed after all, the next save must write the old value of every row in it.
      if (this.#mayHave(entry)) this.#recent.apply(before, this.#log.last)
      throw error
    })
    this.hasLostCommits = false
    this.#mayBeAhead = false
    this.#log.skip()
    this.#recent.forgetUpTo(entry)
    this.#logBytes = 0
    await this.#log.cut()()
  }

  #mayHave(entry: number): boolean {
    try {
      return this.#database.savedEntry >= entry
    } catch {
      return true
    }
  }

  async #transact(rows: Row[], entry: number, maySpend = true): Promise<void> {
    const save = () => this.#database.save(rows, entry)
    await (this.options.reserve?.transact(save, maySpend) ?? save()).finally(() => this.#measure())
  }

  #measure(): void {
    const { reserve } = this.options
    try {
      if (!reserve) return
      const { usedBytes, freeBytes } = this.#database.space
      this.#freePageBytes = freeBytes
      reserve.noteDatabaseBytes(usedBytes)
    } catch {
      // The last figures will do. A transaction that has landed must not be reported to have failed.
    }
  }

  #note({ changes, number }: Logged, bytes: number): void {
    this.#recent.apply(changes, number)
    this.#logBytes += bytes
    this.#saveLater()
  }

  #saveLater(): void {
    if (this.#isClosed || this.#logBytes === 0) return
    this.#saveTimer ??= setTimeout(() => {
      this.#saveTimer = undefined
      if (!this.#isClosed) void this.#commits.betweenBatches(() => void this.#save().catch(ignore))
    }, SAVE_MS).unref()
  }

  /** Call between appends. */
  async #saveAll(): Promise<void> {
    await this.#saving?.catch(ignore)
    await this.#save()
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
    const [entry, bytes] = [this.#log.last, this.#logBytes]
    const removeFiles = this.#log.cut()
    try {
      if (bytes > 0 || this.#mayBeAhead) await this.#saveRows([...this.#recent], entry)
      this.#isSaveFailing = false
    } catch (error) {
      if (!this.#isSaveFailing) this.options.onSaveFailure?.(error)
      this.#isSaveFailing = true
      throw error
    }
    this.#recent.forgetUpTo(entry)
    this.#logBytes -= bytes
    await removeFiles()
  }

  /**
   * If there is no space to copy all their pages at once, the rows go in a few at a time. The database's entry number moves
   * only with the last, so after a crash in between the log is replayed over them.
   */
  async #saveRows(rows: Row[], entry: number): Promise<void> {
    if (!this.options.reserve || this.#mayHave(entry)) return this.#transact(rows, entry)
    try {
      return await this.#transact(rows, entry, false)
    } catch (error) {
      if (!isOutOfSpace(error)) throw error
    }
    const { savedEntry } = this.#database
    rows.sort(([a], [b]) => (a < b ? -1 : 1))
    for (let at = 0; at < rows.length; at += PART_ROWS)
      await this.#transact(rows.slice(at, at + PART_ROWS), savedEntry)
    await this.#transact([], entry)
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
