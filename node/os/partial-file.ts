import { closeSync, fstatSync, ftruncateSync, openSync, read, readSync } from 'node:fs'
import { promisify } from 'node:util'
import type { GetOptions } from '../../protocol/api.ts'
import { Background, ignore } from '../../protocol/support/waiting.ts'
import { fillFile } from './fill-file.ts'
import { HoleWriter } from './holes.ts'
import { BLOCKING_BYTES } from './write-all.ts'

/** A smaller download starts over after an interruption, which loses too little to be worth a file left behind. */
export const MIN_RESUMABLE_BYTES = 256 * 1024

const readAt = promisify(read)

/** Bytes on this disk that may be those of an object, at the same offsets. */
export interface LocalBytes {
  /** It may be short. */
  read(offset: number, length: number): Promise<Uint8Array>
}

/**
 * An open file that may hold part of an object. Nothing in it is trusted: the store checks each stripe that is offered,
 * and `fill` writes every byte again. So a torn file, or one from another version, only costs a fetch.
 */
export class PartialFile implements LocalBytes {
  #reads: Background | undefined
  #isClosed = false
  #isKnownEmpty = false

  /** Throws if the name is taken. */
  static create(path: string, mode?: number): PartialFile {
    const file = new PartialFile(path, openSync(path, 'wx+', mode))
    file.#isKnownEmpty = true
    return file
  }

  constructor(
    readonly path: string,
    readonly descriptor: number,
  ) {}

  get size(): number {
    return fstatSync(this.descriptor).size
  }

  async read(offset: number, length: number): Promise<Uint8Array> {
    // A download that has failed may still be reading ahead, and the descriptor may be another file's by now.
    if (this.#isClosed) return new Uint8Array()
    const buffer = Buffer.allocUnsafe(length)
    if (length <= BLOCKING_BYTES)
      return buffer.subarray(0, readSync(this.descriptor, buffer, 0, length, offset))
    this.#reads ??= new Background()
    const { bytesRead } = await this.#reads.track(readAt(this.descriptor, buffer, 0, length, offset))
    return buffer.subarray(0, bytesRead)
  }

  /**
   * Writes over what is there and cuts the rest off only at the end, so that a second interruption loses nothing.
   * `size` is about how much will come.
   */
  async fill(chunks: AsyncIterable<Uint8Array>, size = Infinity, { isUncached = false } = {}): Promise<void> {
    const sizeBefore = this.#isKnownEmpty ? 0 : this.size
    this.#isKnownEmpty = false
    const writer = new HoleWriter(this.descriptor, sizeBefore)
    let length = 0
    if (size > BLOCKING_BYTES) length = await fillFile(writer, chunks, isUncached ? this.path : undefined)
    else {
      // For a small file, setting up batches and their timer would cost more than the write.
      for await (const chunk of chunks) {
        await writer.write([chunk], length)
        length += chunk.length
      }
    }
    if (length < sizeBefore) ftruncateSync(this.descriptor, length)
  }

  async close(): Promise<void> {
    if (this.#isClosed) return
    this.#isClosed = true
    if (this.#reads) await this.#reads.idle()
    closeSync(this.descriptor)
  }
}

/** A `reuse` that offers the first source as far as it reaches, and the next from there. Undefined if there is none. */
export function offerOf(...candidates: (LocalBytes | undefined)[]): GetOptions['reuse'] {
  const sources = candidates.filter((source) => source !== undefined)
  if (sources.length === 0) return undefined
  return async (offset, length) => {
    const parts: Uint8Array[] = []
    let found = 0
    for (const source of sources) {
      // What cannot be read is fetched.
      const part = found < length && (await source.read(offset + found, length - found).catch(ignore))
      if (!part || part.length === 0) continue
      parts.push(part)
      found += part.length
    }
    return parts.length > 1 ? Buffer.concat(parts) : parts[0]
  }
}
