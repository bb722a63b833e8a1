import { closeSync, constants, fstatSync, ftruncate, openSync, read, readSync } from 'node:fs'
import { unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { boundedCache } from '../../protocol/support/cache.ts'
import { DirectWriter } from '../os/direct-writer.ts'
import { flushFolder } from '../os/durable.ts'
import { BLOCKING_BYTES, flushData, writeRun } from '../os/write-all.ts'

const [readAt, truncateTo] = [promisify(read), promisify(ftruncate)]

const NAMES_REMEMBERED = 1024

/** Large symbols and deltas, one file each, in one folder. */
export class FileStore {
  /** Files whose names are known to be durable, so that flushing them again need not flush the folder. */
  readonly #named = boundedCache<true>(NAMES_REMEMBERED)
  readonly #direct = new DirectWriter()
  #removals = 0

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
