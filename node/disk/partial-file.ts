import { closeSync, fstatSync, ftruncateSync, read, readSync } from 'node:fs'
import { promisify } from 'node:util'
import type { GetOptions } from '../../protocol/api.ts'
import { Background, ignore } from '../../protocol/support/waiting.ts'
import { fillFile } from './fill-file.ts'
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
  readonly #reads = new Background()
  #isClosed = false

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
    const count =
      length <= BLOCKING_BYTES
        ? readSync(this.descriptor, buffer, 0, length, offset)
        : (await this.#reads.track(readAt(this.descriptor, buffer, 0, length, offset))).bytesRead
    return buffer.subarray(0, count)
  }

  /** Writes over what is there and cuts the rest off only at the end, so that a second interruption loses nothing. */
  async fill(chunks: AsyncIterable<Uint8Array>, { isUncached = false } = {}): Promise<void> {
    const sizeBefore = this.size
    const length = await fillFile(this.descriptor, chunks, isUncached ? this.path : undefined)
    if (length < sizeBefore) ftruncateSync(this.descriptor, length)
  }

  async close(): Promise<void> {
    if (this.#isClosed) return
    this.#isClosed = true
    await this.#reads.idle()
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
