import { write, writev } from 'node:fs'
import { promisify } from 'node:util'
import { totalLength } from '../../protocol/messages.ts'

const [writeAt, writeChunksAt] = [promisify(write), promisify(writev)]

/** Up to this size, a read or an unflushed write takes less time than a trip through the thread pool would. */
export const BLOCKING_BYTES = 64 * 1024

/** A short write is how a full disk first shows. Going on brings out the error. */
export async function writeAll(descriptor: number, chunks: Uint8Array[], position: number): Promise<void> {
  const length = totalLength(chunks)
  let written = length === 0 ? 0 : (await writeChunksAt(descriptor, chunks, position)).bytesWritten
  while (written < length) {
    const rest = Buffer.concat(chunks).subarray(written)
    written += (await writeAt(descriptor, rest, 0, rest.length, position + written)).bytesWritten
  }
}
