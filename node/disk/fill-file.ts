import { unattended } from '../../protocol/support/waiting.ts'
import { DirectWriter } from './direct-writer.ts'
import { flushData, writeRun } from './write-all.ts'

const BATCH_BYTES = 2 ** 20
/** A file is flushed this often, so that its last flush is never a long one. */
const FLUSH_BYTES = 32 * BATCH_BYTES

/**
 * Writes a stream to an empty file, with the disk at work while more comes. The last flush is the caller's.
 * It is done with a chunk of a whole batch by the second after it. Given the path of a file that is also open to
 * read, it bypasses the page cache where it can.
 */
export async function fillFile(
  descriptor: number,
  chunks: AsyncIterable<Uint8Array>,
  uncachedPath?: string,
): Promise<void> {
  const uncached = uncachedPath === undefined ? undefined : { writer: new DirectWriter(), path: uncachedPath }
  let writing: Promise<void> | undefined
  let flushing: Promise<void> | undefined
  let batch: Uint8Array[] = []
  let [flushed, written, received] = [0, 0, 0]
  try {
    for await (const chunk of chunks) {
      batch.push(chunk)
      received += chunk.length
      if (received - written < BATCH_BYTES) continue
      await writing
      writing = unattended(writeRun(descriptor, batch, written, uncached))
      ;[batch, written] = [[], received]
      if (written - flushed < FLUSH_BYTES) continue
      // A disk reports a failed write only once, so no flush may go unheard.
      flushing = unattended(Promise.resolve(flushing).then(() => flushData(descriptor)))
      flushed = written
    }
    await writing
    await writeRun(descriptor, batch, written, uncached)
    await flushing
  } finally {
    // The caller closes the file.
    await Promise.allSettled([writing, flushing])
  }
}
