import { randomBytes } from 'node:crypto'
import {
  appendFileSync,
  mkdirSync,
  readdirSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { freeSpaceAt, isOutOfSpace } from './free-space.ts'

const BYTES_FILE = 'bytes'
const EMPTY_FILES = 24
const FILES_GIVEN_AT_ONCE = 2
/** On a file system with more free inodes than this, the empty files would be mere clutter. */
const PLENTY_OF_FILES = 1_000_000
const BLOCK_BYTES = 4096
const PROBE_BYTES = 64 * 1024

/**
 * Space that a node takes while there is some, and gives back when another program has filled the disk: one file of
 * random bytes, which no file system can compress, and some empty files for their inodes. Losing it does no harm, so it
 * is never flushed. Whoever uses it holds the lock of the home or of the directory.
 */
export class Ballast {
  readonly #folder: string
  readonly #file: string

  constructor(directory: string) {
    this.#folder = join(directory, 'ballast')
    this.#file = join(this.#folder, BYTES_FILE)
  }

  get bytes(): number {
    try {
      return statSync(this.#file).size
    } catch {
      return 0
    }
  }

  /**
   * Runs `work`, and again with more space each time that it lacks some. It gives up little at first, because the other
   * program may take what is left over. `keptBytes` are not given up.
   */
  async spendOn<T>(work: () => Promise<T>, { firstBytes = BLOCK_BYTES, keptBytes = 0 } = {}): Promise<T> {
    for (let bytes = firstBytes; ; bytes *= 2) {
      try {
        return await work()
      } catch (error) {
        if (!isOutOfSpace(error) || !(this.#giveFiles() || this.#giveBytes(bytes, keptBytes))) throw error
      }
    }
  }

  /** Adds as many of these bytes as fit, and returns whether all did. */
  grow(bytes: number): boolean {
    try {
      mkdirSync(this.#folder, { recursive: true, mode: 0o700 })
      appendFileSync(this.#file, randomBytes(bytes), { mode: 0o600 })
      return true
    } catch {
      return false
    }
  }

  shrinkTo(bytes: number): void {
    try {
      truncateSync(this.#file, bytes)
    } catch {
      // A file system that copies on write may need space to shorten a file, and none to remove it.
      rmSync(this.#file, { force: true })
    }
  }

  /** Makes the empty files that are missing, as far as they fit. */
  takeFiles(): void {
    try {
      if (freeSpaceAt(this.#folder).freeFiles > PLENTY_OF_FILES) return
      const present = this.#emptyFiles()
      for (let index = 0; index < EMPTY_FILES; index++) {
        const name = `inode-${index}`
        if (!present.includes(name)) writeFileSync(join(this.#folder, name), '', { mode: 0o600 })
      }
    } catch {
      // The next call goes on from here.
    }
  }

  /** Whether a write really fails for lack of space. The system's count of free space knows nothing of quotas. */
  isWriteRefused(): boolean {
    const { bytes } = this
    try {
      appendFileSync(this.#file, randomBytes(PROBE_BYTES), { mode: 0o600 })
      return false
    } catch (error) {
      return isOutOfSpace(error)
    } finally {
      if (this.bytes > bytes) this.shrinkTo(bytes)
    }
  }

  #giveFiles(): boolean {
    const names = this.#emptyFiles().slice(0, FILES_GIVEN_AT_ONCE)
    if (names.length === 0 || freeSpaceAt(this.#folder).freeFiles > 0) return false
    for (const name of names) rmSync(join(this.#folder, name), { force: true })
    return true
  }

  #giveBytes(bytes: number, keptBytes: number): boolean {
    if (this.bytes <= keptBytes) return false
    this.shrinkTo(Math.max(keptBytes, this.bytes - bytes))
    return true
  }

  #emptyFiles(): string[] {
    try {
      return readdirSync(this.#folder).filter((name) => name !== BYTES_FILE)
    } catch {
      return []
    }
  }
}
