import { InvalidInputError, StoreError } from '../../errors.ts'
import { MAX_GAP_BYTES } from '../../limits.ts'
import { checkChunk } from '../../support/bytes.ts'
import { ignore, orAborted } from '../../support/waiting.ts'
import type { BodyReader } from '../body/body-reader.ts'
import type { Layout } from '../body/layout.ts'

/** Content that can be read more than once, since a write may have to start again. */
export interface Source {
  open(): AsyncIterable<Uint8Array> | Iterable<Uint8Array>
  size?: number
}

/** Thrown by a source that cannot be read once more after all. */
export class SourceUsedUp extends StoreError {}

/** The source's chunks, checked, counted and cut short by the signal. */
export async function* chunksOf(source: Source, onChunk: (bytes: number) => void, signal?: AbortSignal) {
  const chunks = opened(source)
  try {
    for (;;) {
      const next = await orAborted(chunks.next(), signal)
      if (next.done) return
      checkChunk(next.value)
      onChunk(next.value.length)
      yield next.value
    }
  } finally {
    // Not awaited: a source that has stalled would never return.
    chunks.return().catch(ignore)
  }
}

async function* opened(source: Source): AsyncGenerator<Uint8Array, void> {
  yield* source.open()
}

/** The first stripe that a patch can change. */
export function firstPatchedStripe(layout: Layout, old: BodyReader, offset: number): number {
  const { size } = old.metadata
  if (offset - size > MAX_GAP_BYTES) {
    throw new InvalidInputError(
      `offset ${offset} is more than ${MAX_GAP_BYTES} bytes past the end of the object (${size})`,
    )
  }
  return Math.floor(Math.min(offset, size) / layout.stripeBytes)
}

/** Widens a patch to whole stripes with the old content around it, and fills any gap before it with zeros. */
export async function* widened(
  patch: AsyncIterable<Uint8Array>,
  layout: Layout,
  old: BodyReader,
  offset: number,
) {
  const { size } = old.metadata
  const { stripeBytes } = layout
  const stripeAt = (position: number) => old.plaintext(layout.stripe(Math.floor(position / stripeBytes)))

  let end = offset
  for await (const chunk of patch) {
    if (chunk.length === 0) continue
    if (end === offset) {
      const start = Math.min(offset, size)
      if (start % stripeBytes > 0) yield (await stripeAt(start)).subarray(0, start % stripeBytes)
      for (let at = start; at < offset; at += stripeBytes)
        yield new Uint8Array(Math.min(stripeBytes, offset - at))
    }
    yield chunk
    end += chunk.length
  }
  if (end > offset && end < size && end % stripeBytes > 0)
    yield (await stripeAt(end)).subarray(end % stripeBytes)
}
