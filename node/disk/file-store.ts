import { closeSync, constants, fstatSync, ftruncate, openSync, read, readSync } from 'node:fs'
import { statfs, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { boundedCache } from '../../protocol/support/cache.ts'
import { DirectWriter } from '../os/direct-writer.ts'
import { flushFolder } from '../os/durable.ts'
import { BLOCKING_BYTES, flushData, writeRun } from '../os/write-all.ts'

const [readAt, truncateTo] = [promisify(read), promisify(ftruncate)]

/** Left free so that a full peer can still note decisions, fold deltas and delete. */
const RESERVE_BYTES = 256 * 2 ** 20
const RESERVE_SHARE = 0.05
const SMALL_UPLOAD_BYTES = 4096
const FREE_SPACE_FRESH_MS = 1000
const NAMES_REMEMBERED = 1024

/** Large symbols and deltas, one file each, in one folder. */
export class FileStore {
  /** Files whose names are known to be durable, so that flushing them again need not flush the folder. */
  readonly #named = boundedCache<true>(NAMES_REMEMBERED)
  readonly #direct = new DirectWriter()
  #removals = 0
  #room = { bytes: 0, measuredMs: -Infinity }
  #measuring: Promise<void> | undefined

  constructor(private readonly folder: string) {}

  read(file: string, position: number, length: number): Promise<Uint8Array> {
    return this.#using(file, constants.O_RDONLY, async (descriptor) => {
      const bytes = Buffer.allocUnsafeSlow(length)
      let filled = 0
      while (filled < length) {
        const rest = [descriptor, bytes, filled, length - filled, position + filled] as const
        const bytesRead = length <= BLOCKING_BYTES ? readSync(...rest) : (await readAt(...rest)).bytesRead
        if (bytesRead === 0) break
        filled += bytesRead
      }
      return bytes.fill(0, filled)
    })
  }

  write(file: string, position: number, chunks: Uint8Array[]): Promise<void> {
    const uncached = { writer: this.#direct, path: join(this.folder, file) }
    return this.#using(file, constants.O_RDWR | constants.O_CREAT, (descriptor) =>
      writeRun(descriptor, chunks, position, uncached),
    )
  }

  truncate(file: string, length: number): Promise<void> {
    return this.#using(file, constants.O_WRONLY, async (descriptor) => {
      if (fstatSync(descriptor).size !== length) await truncateTo(descriptor, length)
    })
  }

  async flush(file: string): Promise<void> {
    await this.#using(file, constants.O_WRONLY, flushData)
    if (this.#named.get(file)) return
    const removals = this.#removals
    await flushFolder(this.folder)
    if (removals === this.#removals) this.#named.set(file, true)
  }

  async remove(file: string): Promise<void> {
    try {
      await unlink(join(this.folder, file)).finally(() => {
        this.#removals++
        this.#named.delete(file)
      })
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return
      throw error
    }
    await flushFolder(this.folder)
  }

  async hasRoom(bytes: number): Promise<boolean> {
    if (this.#room.bytes < bytes || performance.now() - this.#room.measuredMs > FREE_SPACE_FRESH_MS) {
      this.#measuring ??= this.#measureRoom().finally(() => {
        this.#measuring = undefined
      })
      await this.#measuring
    }
    if (this.#room.bytes < bytes) return false
    this.#room.bytes -= bytes
    return true
  }

  async isFull(): Promise<boolean> {
    return !(await this.hasRoom(SMALL_UPLOAD_BYTES))
  }

  async #measureRoom(): Promise<void> {
    const { bavail, blocks, bsize } = await statfs(this.folder)
    const reserve = Math.min(RESERVE_BYTES, RESERVE_SHARE * blocks * bsize)
    this.#room = { bytes: bavail * bsize - reserve, measuredMs: performance.now() }
  }

  // Opening takes microseconds, less than a trip through the thread pool would.
  async #using<T>(file: string, flags: number, use: (descriptor: number) => Promise<T>): Promise<T> {
    const descriptor = openSync(join(this.folder, file), flags, 0o600)
    try {
      return await use(descriptor)
    } finally {
      closeSync(descriptor)
    }
  }
}
