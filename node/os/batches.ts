/** Bytes that wait in memory are lost with the process, and on a slow link a batch takes many seconds to fill. */
const MAX_HOLD_MS = 100

/**
 * Groups chunks into batches of at least `minBytes`, which cost fewer system calls. A smaller batch is given when it has
 * waited a moment, and when the source ends or fails: what came before a failure need not be fetched again.
 */
export async function* inBatches(
  chunks: AsyncIterable<Uint8Array>,
  minBytes: number,
): AsyncGenerator<Uint8Array[]> {
  const source = chunks[Symbol.asyncIterator]()
  let batch: Uint8Array[] = []
  let heldBytes = 0
  let timer: NodeJS.Timeout | undefined
  let onOverdue = () => {}
  const release = () => {
    const full = batch
    clearTimeout(timer)
    ;[batch, heldBytes, timer] = [[], 0, undefined]
    return full
  }
  const unlessOverdue = <T>(coming: Promise<T>) =>
    new Promise<T | undefined>((resolve, reject) => {
      onOverdue = () => resolve(undefined)
      coming.then(resolve, reject)
    })

  try {
    for (;;) {
      const coming = source.next()
      const early = await unlessOverdue(coming)
      if (!early) yield release()
      const { done, value: chunk } = early ?? (await coming)
      if (done) break
      batch.push(chunk)
      heldBytes += chunk.length
      if (heldBytes >= minBytes) yield release()
      else timer ??= setTimeout(() => onOverdue(), MAX_HOLD_MS)
    }
    if (batch.length > 0) yield release()
  } catch (error) {
    if (batch.length > 0) yield release()
    throw error
  } finally {
    clearTimeout(timer)
    await source.return?.()
  }
}
