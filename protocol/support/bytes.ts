import { InvalidInputError } from '../errors.ts'

export const NO_BYTES: Uint8Array = new Uint8Array(0)

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0
}

/** Joins chunks, with no copy if there is only one. */
export function joined(chunks: readonly Uint8Array[]): Uint8Array {
  const [first] = chunks
  return first && chunks.length === 1 ? first : Buffer.concat(chunks)
}

/** `count` views of equal length. */
export function split(bytes: Uint8Array, count: number): Uint8Array[] {
  const width = bytes.length / count
  return Array.from({ length: count }, (_, index) => bytes.subarray(index * width, (index + 1) * width))
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple
}

export function checkChunk(chunk: unknown): asserts chunk is Uint8Array {
  if (!(chunk instanceof Uint8Array))
    throw new InvalidInputError(`content must come as bytes, not as a ${typeof chunk}`)
}

/**
 * Copies a stream into fresh chunks of `size` bytes. Only the last may be shorter, and none is empty. If it `lends`,
 * a chunk may be a view of the source's own buffer, and is good only until the next is asked for.
 */
export async function* rechunk(
  source: AsyncIterable<Uint8Array>,
  size: number,
  { lends = false } = {},
): AsyncGenerator<Uint8Array> {
  let chunk = NO_BYTES
  let filled = 0
  for await (const piece of source) {
    checkChunk(piece)
    for (let at = 0; at < piece.length; ) {
      const part = piece.subarray(at, at + size - filled)
      if (lends && part.length === size) {
        at += size
        yield part
        continue
      }
      // A small object comes as one piece, and should not take the room of a whole chunk.
      if (filled + part.length > chunk.length) {
        const before = chunk.subarray(0, filled)
        chunk = Buffer.allocUnsafe(filled === 0 && at === 0 ? part.length : size)
        chunk.set(before)
      }
      chunk.set(part, filled)
      at += part.length
      filled += part.length
      if (filled === size) {
        yield chunk
        chunk = NO_BYTES
        filled = 0
      }
    }
  }
  if (filled > 0) yield chunk.subarray(0, filled)
}
