import { createHash } from 'node:crypto'
import {
  closeSync,
  constants,
  fdatasync,
  fstatSync,
  lstatSync,
  openSync,
  read,
  readlinkSync,
  readSync,
} from 'node:fs'
import { promisify } from 'node:util'
import { Background, ignore, unattended } from '../../protocol/support/waiting.ts'
import { hasCode } from '../home/files.ts'
import { type Local, looksSame } from './entries.ts'
import { StaleError } from './errors.ts'
import { CHUNK_BYTES } from './limits.ts'
import { localOf } from './scanner.ts'

/** Less than this is quicker to move at once than to hand to another thread. */
export const SMALL_BYTES = 64 * 1024
/** How long a file's times may stand still while it changes: on FAT and its kin, and on other disks. */
const COARSE_TICK_MS = 2500
const FINE_TICK_MS = 30

const readAsync = promisify(read)
export const flushData = promisify(fdatasync)

/** An open file or link, which fails with `StaleError` rather than give a mix of two states. */
export class Content {
  readonly #descriptor: number | undefined
  readonly #bytes: Buffer | undefined
  readonly #uses = new Background()
  #isClosed = false

  constructor(
    diskPath: string,
    private readonly local: Local,
  ) {
    try {
      if (local.kind === 'folder') this.#bytes = Buffer.alloc(0)
      else if (local.kind === 'link') {
        this.#bytes = readlinkSync(diskPath, 'buffer')
        if (!looksSame(local, localOf(lstatSync(diskPath)))) throw new StaleError()
      } else {
        // A link or a pipe may have taken the file's place.
        this.#descriptor = openSync(
          diskPath,
          constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK,
        )
      }
    } catch (error) {
      throw hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP', 'EINVAL') ? new StaleError() : error
    }
  }

  /** Whatever is at that place now. It may be short. */
  async read(offset: number, length: number): Promise<Uint8Array> {
    if (this.#descriptor === undefined || this.#isClosed) {
      return this.#bytes?.subarray(offset, offset + length) ?? new Uint8Array()
    }
    const buffer = Buffer.allocUnsafe(length)
    const count =
      length <= SMALL_BYTES
        ? readSync(this.#descriptor, buffer, 0, length, offset)
        : (await this.#uses.track(readAsync(this.#descriptor, buffer, 0, length, offset))).bytesRead
    return buffer.subarray(0, count)
  }

  /** All of the content. Once it has been read, `onEnd` gets the entry with its hash. */
  async *chunks(onEnd: (local: Local) => unknown): AsyncGenerator<Uint8Array> {
    const { local } = this
    const tickMs = local.mtimeMs % 1000 === 0 && local.ctimeMs % 10 === 0 ? COARSE_TICK_MS : FINE_TICK_MS
    const isRecent = [local.mtimeMs, local.ctimeMs].some((ms) => Math.abs(Date.now() - ms) < tickMs)
    const size = this.#bytes?.length ?? local.size
    const readFrom = (offset: number) => unattended(this.read(offset, Math.min(CHUNK_BYTES, size - offset)))
    const hash = createHash('sha256')
    for (let offset = 0, next = readFrom(0); offset < size; ) {
      const chunk = await next
      this.#checkUnchanged()
      if (chunk.length === 0) throw new StaleError()
      offset += chunk.length
      if (offset < size) next = readFrom(offset)
      hash.update(chunk)
      yield chunk
    }
    this.#checkUnchanged()
    await onEnd({ ...local, hash: hash.digest('base64'), unsure: isRecent || undefined })
  }

  /** So that a power cut does not take back content that is recorded as synced. Not every system can. */
  async flush(): Promise<void> {
    if (this.#descriptor !== undefined) await this.#uses.track(flushData(this.#descriptor)).catch(ignore)
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await this.#uses.idle()
    if (this.#descriptor !== undefined) closeSync(this.#descriptor)
  }

  #checkUnchanged(): void {
    if (this.#descriptor === undefined) return
    if (this.#isClosed || !looksSame(this.local, localOf(fstatSync(this.#descriptor)))) throw new StaleError()
  }
}

/** The entry with its hash. */
export async function hashed(diskPath: string, local: Local, signal: AbortSignal): Promise<Local> {
  const content = new Content(diskPath, local)
  let result = local
  try {
    for await (const _ of content.chunks((entry) => {
      result = entry
    })) {
      signal.throwIfAborted()
    }
  } finally {
    await content.close()
  }
  return result
}
