import { fdatasync, write, writev, writevSync } from 'node:fs'
import { promisify } from 'node:util'
import { totalLength } from '../../protocol/wire/messages.ts'
import type { DirectWriter } from './direct-writer.ts'

const [writeAt, writeChunksAt] = [promisify(write), promisify(writev)]

export const flushData = promisify(fdatasync)

/** Up to this size, a read or an unflushed write takes less time than a trip through the thread pool would. */
export const BLOCKING_BYTES = 64 * 1024

/** A full disk first shows as a short write. Writing the rest then brings out the error. */
export async function writeAll(descriptor: number, chunks: Uint8Array[], position: number): Promise<void> {
  const length = totalLength(chunks)
  let written = length === 0 ? 0 : (await writeChunksAt(descriptor, chunks, position)).bytesWritten
  while (written < length) {
    const rest = Buffer.concat(chunks).subarray(written)
    written += (await writeAt(descriptor, rest, 0, rest.length, position + written)).bytesWritten
  }
}

/** Takes the quickest way for the size, for a write that is not flushed by itself. `path` is the descriptor's file. */
export async function writeRun(
  descriptor: number,
  chunks: Uint8Array[],
  position: number,
  uncached?: { writer: DirectWriter; path: string },
): Promise<void> {
  const length = totalLength(chunks)
  if (length === 0 || (length <= BLOCKING_BYTES && writevSync(descriptor, chunks, position) === length))
    return
  if (await uncached?.writer.append(uncached.path, descriptor, position, chunks)) return
  await writeAll(descriptor, chunks, position)
}
