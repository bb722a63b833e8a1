import type { Disk, RoomUse, RowChange } from '../../protocol/environment.ts'
import { openTables, type Tables } from '../../protocol/tables/tables.ts'
import { isOutOfSpace, MARGIN_FILES } from '../os/free-space.ts'
import { rowBytes } from './recent-rows.ts'
import type { Reserve } from './reserve.ts'
import { PAGE_BYTES_PER_ROW_BYTE, type RowStore } from './row-store.ts'

/** Every upload counts as at least this large, so a peer with less room refuses all of them, and is full. */
const SMALLEST_UPLOAD_BYTES = 16 * 1024
/** Records of new objects may use the margin, but must leave this share of the ballast to deletions. */
const BALLAST_SHARE_FOR_DELETIONS = 2 / 3
/** Free pages in the database can stand in for the margin, but a file must leave this share of it on the disk. */
const MARGIN_SHARE_ON_DISK = 1 / 4
/** Any database has some free pages, which it needs for its transactions. They are no sign of room. */
const WORKING_PAGE_BYTES = 4 * 2 ** 20
/** Rows that take the place of deleted ones may use this share of the margin, since pages split as well as merge. */
const MARGIN_SHARE_FOR_REPLACING = 3 / 4
const MAX_RECOUNTS = 3

/** Decides whether new data fits, from the disk's free space, the ballast, and the free pages inside the database. */
export class Room {
  readonly #tables: Tables
  /**
   * The bytes of rows that were removed near the limit, less those added since. Keys are random, so deleting half of the
   * small objects frees hardly a page, yet leaves gaps for as many again.
   */
  #freedBytes: number
  /** The free pages that there were when a commit last found no space. A large row needs a run of them. */
  #scatteredPageBytes = 0
  #isTight = false
  /** Granted in this turn of the event loop, and so not yet written. */
  #grantedBytes = 0

  constructor(
    private readonly rows: RowStore,
    private readonly reserve: Reserve,
  ) {
    this.#tables = openTables(rows)
    this.#freedBytes = this.#tables.meta.intact('freed')?.value ?? 0
  }

  readonly hasRoom: Disk['hasRoom'] = async (bytes, use = 'file') => {
    const needed = use === 'record' ? 0 : Math.max(bytes, SMALLEST_UPLOAD_BYTES)
    for (let recounts = 0; this.#bytesFor(use) - this.#unwrittenBytes < needed; recounts++) {
      if (recounts === MAX_RECOUNTS || this.#bytesFor(use) + this.rows.logBytes < needed) return false
      // What is being written counts generously. Wait for it, rather than refuse on a guess.
      await new Promise(setImmediate)
      await this.rows.settle()
    }
    if (this.#grantedBytes === 0 && bytes > 0) setImmediate(() => this.#forgetGrants())
    this.#grantedBytes += bytes
    return true
  }

  readonly isFull: Disk['isFull'] = async () => this.#bytesFor('row') < SMALLEST_UPLOAD_BYTES

  readonly commit: Disk['commit'] = async (changes) => {
    if (!this.#isTight) return this.rows.commit(changes).catch(this.#noteFailure)
    const bytes = changes.reduce((sum, change) => sum + this.#bytesFreedBy(change), 0)
    const freedBytes = () => Math.max(0, this.#freedBytes + bytes)
    await this.rows
      .commit([...changes, this.#tables.meta.put('freed', { value: freedBytes() })])
      .catch(this.#noteFailure)
    this.#freedBytes = freedBytes()
  }

  readonly #noteFailure = (error: unknown): never => {
    if (isOutOfSpace(error)) [this.#scatteredPageBytes, this.#freedBytes] = [this.rows.freePageBytes, 0]
    throw error
  }

  #bytesFreedBy({ key, value }: RowChange): number {
    try {
      return rowBytes(key, this.rows.get(key)) - rowBytes(key, value)
    } catch {
      // A row that cannot be read may still be replaced.
      return 0
    }
  }

  get #unwrittenBytes(): number {
    return PAGE_BYTES_PER_ROW_BYTE * (this.#grantedBytes + this.rows.unsavedBytes)
  }

  #forgetGrants(): void {
    this.#grantedBytes = 0
  }

  #bytesFor(use: RoomUse): number {
    const { freeBytes, freeFiles, marginBytes, wantedBallastBytes } = this.reserve.measure()
    const onDisk = freeBytes + this.reserve.ballast.bytes - wantedBallastBytes
    const { freePageBytes } = this.rows
    this.#scatteredPageBytes = Math.min(this.#scatteredPageBytes, freePageBytes)
    const usablePageBytes = freePageBytes - Math.max(WORKING_PAGE_BYTES, this.#scatteredPageBytes)
    const spare = onDisk + Math.max(0, usablePageBytes) - marginBytes
    this.#isTight = spare < marginBytes
    if (use === 'record')
      return onDisk + freePageBytes + (1 - BALLAST_SHARE_FOR_DELETIONS) * wantedBallastBytes
    if (freeFiles < MARGIN_FILES) return 0
    if (use === 'history') return spare
    if (use === 'file') return Math.min(spare, onDisk - MARGIN_SHARE_ON_DISK * marginBytes)
    const forReplacing = onDisk + freePageBytes - (1 - MARGIN_SHARE_FOR_REPLACING) * marginBytes
    return Math.max(spare, Math.min(this.#freedBytes, forReplacing))
  }
}
