import { unattended } from '../../protocol/support/waiting.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import { inBatches } from './batches.ts'
import { DirectWriter } from './direct-writer.ts'
import type { HoleWriter } from './holes.ts'
import { flushData } from './write-all.ts'

const BATCH_BYTES = 2 ** 20
/** A file is flushed this often, so that its last flush is never a long one. */
const FLUSH_BYTES = 32 * BATCH_BYTES

/**
 * Writes a stream from the start of a file, with the disk at work while more comes, and gives its length. If the stream
 * fails, all that came before is written. The last flush is the caller's.
 * The source may reuse the buffer of a chunk of `BATCH_BYTES` or more when it is asked for the second chunk after it.
 * With `uncachedPath`, the path of this file, it bypasses the page cache; the descriptor must then be readable too.
 */
export async function fillFile(
  file: HoleWriter,
  chunks: AsyncIterable<Uint8Array>,
  uncachedPath?: string,
): Promise<number> {
  const uncached = uncachedPath === undefined ? undefined : { writer: new DirectWriter(), path: uncachedPath }
  let writing: Promise<void> | undefined
  let flushing: Promise<void> | undefined
  let [flushed, written] = [0, 0]
  try {
    for await (const batch of inBatches(chunks, BATCH_BYTES)) {
      await writing
      writing = unattended(file.write(batch, written, uncached))
      written += totalLength(batch)
      if (written - flushed < FLUSH_BYTES) continue
      // A disk reports a failed write only once, so the result of every flush is awaited.
      flushing = unattended(Promise.resolve(flushing).then(() => flushData(file.descriptor)))
      flushed = written
    }
    await writing
    await flushing
    return written
  } finally {
    // The caller closes the file.
    await Promise.allSettled([writing, flushing])
  }
}
