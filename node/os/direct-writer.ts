import { closeSync, constants, fstatSync, openSync, readSync, write, writeSync } from 'node:fs'
import { promisify } from 'node:util'
import { totalLength } from '../../protocol/wire/messages.ts'
import { thisSystem } from '../platform/system.ts'
import { hasCode } from './files.ts'

const writeAt = promisify(write)

/** Direct writes must begin and end on a multiple of this, in the file and in memory. */
const PAGE_BYTES = 4096
const MIN_BYTES = 128 * 1024
const BUFFER_BYTES = 2 * 2 ** 20
const WASM_PAGE_BYTES = 65_536

/**
 * Appends large runs to files without the page cache. For what is flushed at once, and read later if at all, caching
 * would only cost time.
 */
export class DirectWriter {
  #isPossible = thisSystem.hasDirectWrites
  #isBusy = false
  #aligned: Uint8Array | undefined

  /** `descriptor` is the file, open to read and write. False if the caller has to write all of it the usual way. */
  async append(path: string, descriptor: number, position: number, chunks: Uint8Array[]): Promise<boolean> {
    const length = totalLength(chunks)
    const isFit = length >= MIN_BYTES && length <= BUFFER_BYTES - PAGE_BYTES
    if (!this.#isPossible || this.#isBusy || !isFit || fstatSync(descriptor).size !== position) return false
    this.#isBusy = true
    try {
      return await this.#write(path, descriptor, position, chunks)
    } catch (error) {
      // These mean that this system has no direct writes. The caller's own write will report any other error.
      if (error instanceof RangeError || error instanceof ReferenceError || hasCode(error, 'EINVAL'))
        this.#isPossible = false
      return false
    } finally {
      this.#isBusy = false
    }
  }

  /** Writes from the start of the file's last page. What is left over after whole pages goes the usual way. */
  async #write(path: string, descriptor: number, position: number, chunks: Uint8Array[]): Promise<boolean> {
    // No other memory in Node is sure to be aligned to a page.
    this.#aligned ??= new Uint8Array(
      new WebAssembly.Memory({ initial: BUFFER_BYTES / WASM_PAGE_BYTES }).buffer,
    )
    const bytes = this.#aligned
    let length = position % PAGE_BYTES
    const start = position - length
    if (readSync(descriptor, bytes, 0, length, start) !== length) return false
    for (const chunk of chunks) {
      bytes.set(chunk, length)
      length += chunk.length
    }
    const rest = length % PAGE_BYTES
    const whole = length - rest
    const direct = openSync(path, constants.O_WRONLY | constants.O_DIRECT)
    const { bytesWritten } = await writeAt(direct, bytes, 0, whole, start).finally(() => closeSync(direct))
    return bytesWritten === whole && writeSync(descriptor, bytes, whole, rest, start + whole) === rest
  }
}
