const BATCH_LENGTH = 64 * 1024

/** Lets a listing of any length travel as a byte stream. */
export async function* toJsonLines(items: AsyncIterable<unknown>): AsyncGenerator<Uint8Array> {
  let batch = ''
  for await (const item of items) {
    batch += `${JSON.stringify(item)}\n`
    if (batch.length < BATCH_LENGTH) continue
    yield Buffer.from(batch)
    batch = ''
  }
  yield Buffer.from(batch)
}

export async function* fromJsonLines<T>(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<T> {
  const decoder = new TextDecoder()
  let unfinished = ''
  for await (const chunk of chunks) {
    const lines = (unfinished + decoder.decode(chunk, { stream: true })).split('\n')
    unfinished = lines.pop() ?? ''
    for (const line of lines) yield JSON.parse(line)
  }
}
