import { closeSync, constants, fstatSync, lstatSync, openSync, read, readSync } from 'node:fs'
import { promisify } from 'node:util'
import { extended } from '../../../protocol/support/extended.ts'
import { Background, ignore, unattended } from '../../../protocol/support/waiting.ts'
import { hasCode } from '../../os/files.ts'
import { BLOCKING_BYTES, flushData } from '../../os/write-all.ts'
import { flushFile } from '../../platform/flush.ts'
import { readLink } from '../../platform/links.ts'
import { attempt, StaleError } from '../errors.ts'
import { CHUNK_BYTES } from '../limits.ts'
import { hasGrown, type Local, looksSame } from '../plan/entries.ts'
import type { Runtime } from '../runtime.ts'
import { blockDigestOf, type Digest, Hasher, type Span } from '../state/blocks.ts'
import { localOf } from './local-entries.ts'

/** Two changes this close together may leave the same file times: on FAT and its kin, and on other file systems. */
const COARSE_TICK_MS = 2500
const FINE_TICK_MS = 30

/** A link or a pipe may have taken the file's place. */
const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK

const readAsync = promisify(read)

/** How many lent chunks may be in use at once: one is read, one hashed and one written. */
const LENT_CHUNKS = 4

/** Of each end of a file, to tell one that is appended to from one that is saved anew and longer. */
const END_BYTES = 4096

export interface HashedFile {
  /** With its hash. */
  local: Local
  digest: Digest
}

/**
 * An open file or link, which fails with `StaleError` rather than give a mix of old and new bytes.
 * With `mayGrow`, it reads a file that keeps growing as far as it reached at first. Only `chunks` then rules out a mix.
 */
export class LocalReader {
  readonly #descriptor: number | undefined
  readonly #bytes: Buffer | undefined
  readonly #uses = new Background()
  #isClosed = false
  #hasGrown = false
  /** With `mayGrow`: as they were when the file was opened. */
  readonly #ends: Buffer | undefined

  constructor(
    private readonly diskPath: string,
    readonly local: Local,
    private readonly runtime: Runtime,
    mayGrow = false,
  ) {
    try {
      if (local.kind === 'folder') this.#bytes = Buffer.alloc(0)
      else if (local.kind === 'link') {
        this.#bytes = readLink(diskPath, runtime.system)
        if (!looksSame(local, localOf(lstatSync(diskPath), diskPath))) throw new StaleError()
      } else this.#descriptor = openSync(diskPath, READ_FLAGS)
    } catch (error) {
      throw hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP', 'EINVAL') ? new StaleError() : error
    }
    if (mayGrow) this.#ends = attempt(() => this.#readEnds())
  }

  /** For bytes that leave unchecked. It throws `StaleError` if another file has taken the place of this one. */
  static openExactly(diskPath: string, local: Local, runtime: Runtime): LocalReader {
    const reader = new LocalReader(diskPath, local, runtime, true)
    const descriptor = reader.#descriptor
    if (descriptor === undefined || localOf(fstatSync(descriptor), descriptor).identity === local.identity)
      return reader
    closeSync(descriptor)
    throw new StaleError()
  }

  /** The bytes that are there now, unchecked. The result may be short. */
  async read(offset: number, length: number, into?: Buffer): Promise<Uint8Array> {
    if (this.#descriptor === undefined || this.#isClosed) {
      return this.#bytes?.subarray(offset, offset + length) ?? new Uint8Array()
    }
    const buffer = into ?? Buffer.allocUnsafe(length)
    const count =
      length <= BLOCKING_BYTES
        ? readSync(this.#descriptor, buffer, 0, length, offset)
        : (await this.#uses.track(readAsync(this.#descriptor, buffer, 0, length, offset))).bytesRead
    return buffer.subarray(0, count)
  }

  /** With `isLent` it is quicker, but each chunk is good only until the third after it is asked for. */
  async *range({ offset, length }: Span, isLent = false): AsyncGenerator<Uint8Array> {
    const count = isLent && length > LENT_CHUNKS * CHUNK_BYTES ? LENT_CHUNKS : 0
    const buffers = Array.from({ length: count }, () => Buffer.allocUnsafe(CHUNK_BYTES))
    const lengthOf = (index: number) => Math.min(CHUNK_BYTES, length - index * CHUNK_BYTES)
    const start = (index: number) =>
      unattended(this.read(offset + index * CHUNK_BYTES, lengthOf(index), buffers[index % LENT_CHUNKS]))
    for (let index = 0, next = start(0); lengthOf(index) > 0; index++) {
      const chunk = await next
      this.#checkUnchanged()
      if (chunk.length < lengthOf(index)) throw new StaleError()
      if (lengthOf(index + 1) > 0) next = start(index + 1)
      yield chunk
    }
    this.#checkUnchanged()
  }

  /** All of the content. `onEnd` is called, and awaited, after the last chunk. */
  async *chunks(onEnd: (hashed: HashedFile) => unknown, isLent = false): AsyncGenerator<Uint8Array> {
    const { local } = this
    const tickMs = local.mtimeMs % 1000 === 0 && local.ctimeMs % 10 === 0 ? COARSE_TICK_MS : FINE_TICK_MS
    const isRecent = [local.mtimeMs, local.ctimeMs].some(
      (ms) => Math.abs(this.runtime.clock.now() - ms) < tickMs,
    )
    const all = { offset: 0, length: this.#bytes?.length ?? local.size }
    const hasher = new Hasher()
    yield* hasher.passing(this.range(all, isLent))
    const digest = hasher.digest()
    // If a second reading gives the same, then the file began with just these bytes at the moment between the two.
    if (this.#hasGrown && (await blockDigestOf(this.range(all, true))).hash !== digest.hash)
      throw new StaleError()
    await onEnd({ local: extended(local, { hash: digest.hash, unsure: isRecent || undefined }), digest })
  }

  async hash(signal: AbortSignal): Promise<HashedFile> {
    const hashed = Promise.withResolvers<HashedFile>()
    for await (const _ of this.chunks(hashed.resolve, true)) signal.throwIfAborted()
    return hashed.promise
  }

  /** So that a power cut does not take back content that is recorded as synced. Not every disk or file allows it. */
  async flush(): Promise<void> {
    if (this.#descriptor === undefined) return
    const { system } = this.runtime
    const flushing = system.needsWriteAccess ? flushFile(this.diskPath, system) : flushData(this.#descriptor)
    await this.#uses.track(flushing).catch(ignore)
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await this.#uses.idle()
    if (this.#descriptor !== undefined) closeSync(this.#descriptor)
  }

  #checkUnchanged(): void {
    if (this.#descriptor === undefined) return
    if (this.#isClosed) throw new StaleError()
    const now = localOf(fstatSync(this.#descriptor), this.#descriptor)
    if (looksSame(this.local, now)) return
    if (!hasGrown(this.local, now) || !this.#ends?.equals(this.#readEnds())) throw new StaleError()
    this.#hasGrown = true
  }

  #readEnds(): Buffer {
    const { size } = this.local
    const ends = Buffer.alloc(Math.min(size, 2 * END_BYTES))
    if (this.#descriptor === undefined) return ends
    const tail = size > ends.length ? END_BYTES : 0
    readSync(this.#descriptor, ends, 0, ends.length - tail, 0)
    if (tail > 0) readSync(this.#descriptor, ends, END_BYTES, tail, size - tail)
    return ends
  }
}

export async function readAll(
  diskPath: string,
  local: Local,
  runtime: Runtime,
  signal: AbortSignal,
): Promise<HashedFile> {
  const content = new LocalReader(diskPath, local, runtime)
  return content.hash(signal).finally(() => content.close())
}
