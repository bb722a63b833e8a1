import { Ballast } from '../os/ballast.ts'
import { hasCode } from '../os/files.ts'
import { diskFullError, type FreeSpace, freeSpaceAt, isOutOfSpace } from '../os/free-space.ts'

const KIB = 1024
const MIB = 1024 * KIB

/** The ballast grows with the database, since deleting from a larger one copies more pages. */
const MIN_BALLAST_BYTES = MIB
const MAX_BALLAST_BYTES = 16 * MIB
const BALLAST_PER_DATABASE_BYTE = 1 / 2
const MAX_BALLAST_SHARE = 1 / 16
/** A deletion passes through a larger row. Deleting everything splits up to a twentieth of the pages before any merge. */
const MARGIN_PER_DATABASE_BYTE = 1 / 16
/** The database never gives space back, so it must leave the node enough to start. */
const KEPT_FOR_STARTS_BYTES = 128 * KIB
const FIRST_GIFT_BYTES = 128 * KIB
/** The ballast is written in steps, so that requests get in between. */
const STEP_BYTES = MIB
const REFILL_MS = 5000

/** What a running node has set aside on its disk. It keeps the ballast at its size, and spends it on the database. */
export class Reserve {
  readonly ballast: Ballast
  #databaseBytes = 0
  /** A write has failed for lack of space, and none has been seen to work since. */
  #wasRefused = false
  #spenders = 0
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  constructor(private readonly directory: string) {
    this.ballast = new Ballast(directory)
  }

  measure(): FreeSpace & { wantedBallastBytes: number } {
    const space = freeSpaceAt(this.directory)
    if (this.#wasRefused && space.freeBytes > space.marginBytes) {
      this.#wasRefused = this.ballast.isWriteRefused()
      if (this.#wasRefused) space.freeBytes = 0
    }
    const wanted = MIN_BALLAST_BYTES + BALLAST_PER_DATABASE_BYTE * this.#databaseBytes
    const most = Math.min(MAX_BALLAST_BYTES, MAX_BALLAST_SHARE * space.totalBytes)
    const marginBytes = space.marginBytes + MARGIN_PER_DATABASE_BYTE * this.#databaseBytes
    return { ...space, marginBytes, wantedBallastBytes: Math.floor(Math.min(wanted, most)) }
  }

  /** Hears of a failed write, and throws its error on. */
  readonly noteFailure = (error: unknown): never => {
    if (isOutOfSpace(error)) this.#wasRefused = true
    throw error
  }

  /** The ballast follows this size from now on, until `close`. */
  noteDatabaseBytes(bytes: number): void {
    this.#databaseBytes = bytes
    const { wantedBallastBytes, freeBytes, marginBytes } = this.measure()
    const mayGrow = freeBytes > marginBytes && wantedBallastBytes - this.ballast.bytes >= FIRST_GIFT_BYTES
    if (!this.#timer || mayGrow) this.#refill()
  }

  /** Runs a transaction of the database. If it lacks space and `maySpend`, it runs again with some of the ballast. */
  async transact(write: () => Promise<void>, maySpend = true): Promise<void> {
    const attempt = () => this.#withTrueCause(write).catch(this.noteFailure)
    if (!maySpend) return attempt()
    this.#spenders++
    await this.ballast
      .spendOn(attempt, { firstBytes: FIRST_GIFT_BYTES, keptBytes: KEPT_FOR_STARTS_BYTES })
      .finally(() => this.#spenders--)
  }

  close(): void {
    this.#isClosed = true
    clearTimeout(this.#timer)
  }

  /** LMDB reports a write that was cut short by a full disk as an I/O error, which would count as damage. */
  async #withTrueCause(write: () => Promise<void>, triesLeft = 1): Promise<void> {
    try {
      await write()
    } catch (error) {
      if (!hasCode(error, 'EIO')) throw error
      if (this.ballast.isWriteRefused()) throw diskFullError(error)
      // Space may have been freed since the write.
      if (triesLeft === 0) throw error
      await this.#withTrueCause(write, triesLeft - 1)
    }
  }

  #refill(): void {
    if (this.#isClosed) return
    clearTimeout(this.#timer)
    let hasMoreToDo = false
    try {
      hasMoreToDo = this.#spenders === 0 && this.#resize()
    } catch {
      // A directory that cannot be measured fails the node's own writes too, and those report it.
    }
    this.#timer = setTimeout(() => this.#refill(), hasMoreToDo ? 0 : REFILL_MS).unref()
  }

  /** Returns whether another step is due. */
  #resize(): boolean {
    const { wantedBallastBytes, freeBytes } = this.measure()
    const lackingBytes = wantedBallastBytes - this.ballast.bytes
    if (lackingBytes < -wantedBallastBytes / 2) this.ballast.shrinkTo(wantedBallastBytes)
    const stepBytes = Math.min(lackingBytes, freeBytes, STEP_BYTES)
    const hasGrown = stepBytes > 0 && this.ballast.grow(stepBytes)
    this.ballast.takeFiles()
    return hasGrown && stepBytes === STEP_BYTES
  }
}
