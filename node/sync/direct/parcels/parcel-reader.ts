import { RefusalReason } from '../../../../protocol/schema/index.ts'
import { sameBytes } from '../../../../protocol/support/bytes.ts'
import { boundedCache } from '../../../../protocol/support/cache.ts'
import { orAborted, pipelined } from '../../../../protocol/support/waiting.ts'
import { Transfer } from '../../../../protocol/traffic/transfer.ts'
import { Refusal } from '../../../../protocol/wire/refusal.ts'
import { StaleError } from '../../errors.ts'
import { BLOCK_BYTES, blocksIn, Hasher } from '../../state/blocks.ts'
import type { Wanted } from '../shared-folder.ts'
import { type ParcelContext, paceOf } from './context.ts'
import { offsetOfChunk, openChunk, type Packed, type Parcel, SEALED_CHUNK_BYTES } from './format.ts'
import type { HolderView, Sighted } from './holder-view.ts'
import { CACHED_CHUNKS, PARCEL_CHUNK_BYTES } from './limits.ts'

/** An opened parcel at one holder. */
export interface Opened {
  view: HolderView
  sighted: Sighted
  parcel: Parcel
}

class DamagedError extends Error {}

/** Fetches contents from parcels. There is one for each node. */
export class ParcelReader {
  /** By holder, parcel and index. */
  readonly #chunks = boundedCache<Promise<Uint8Array[]>>(CACHED_CHUNKS)
  #reads = 0

  constructor(private readonly context: ParcelContext) {}

  /** Yields the content from its start. It throws `StaleError` if the holder cannot give it, or gives something else. */
  async *read(opened: Opened, wanted: Wanted): AsyncGenerator<Uint8Array> {
    const { view, sighted, parcel } = opened
    if (wanted.size === 0) return
    const packed = parcel.contents.get(wanted.hash)
    if (packed?.size !== wanted.size) throw new StaleError('the parcel has another content')
    const transfer = new Transfer(packed.size)
    this.#reads++
    try {
      const hasher = new Hasher()
      const chunks = packed.blockHashBytes > 0 ? this.#large : this.#small
      let doneBytes = 0
      for await (const chunk of hasher.passing(chunks(opened, packed, wanted, transfer))) {
        doneBytes += chunk.length
        wanted.onProgress({ doneBytes, totalBytes: packed.size })
        yield chunk
      }
      // Every recipient has the key to the chunks. Only this hash is signed by the sender.
      if (hasher.digest().hash !== packed.hash) throw new DamagedError()
    } catch (error) {
      if (error instanceof DamagedError) {
        view.reject(sighted)
        throw new StaleError(`its parcel at ${view.member.name} is damaged`)
      }
      if (!(error instanceof Refusal)) throw error
      if (error.reason === RefusalReason.STALE) view.listAgain()
      else view.lose()
      throw new StaleError(`${view.member.name} did not give its parcel: ${error.message}`)
    } finally {
      transfer.isOver = true
      if (--this.#reads === 0) this.#chunks.clear()
    }
  }

  readonly #small = (opened: Opened, { offset, size }: Packed, { signal }: Wanted) =>
    this.#range(opened, offset, offset + size, signal, (index) => {
      const key = `${opened.view.member.id}/${opened.parcel.id}/${index}`
      const chunk = this.#chunks.get(key) ?? fetchChunks(opened, index, 1)
      this.#chunks.set(key, chunk)
      chunk.catch(() => this.#chunks.delete(key))
      return { count: 1, chunks: chunk }
    })

  readonly #large = (opened: Opened, packed: Packed, wanted: Wanted, transfer: Transfer) => {
    const range = (start: number, end: number) =>
      this.#range(opened, packed.offset + start, packed.offset + end, wanted.signal, (index, leftCount) => {
        const count = Math.min(
          leftCount,
          paceOf(this.context.neighbours, opened.view.member.id, 'download').chunks,
        )
        return { count, chunks: fetchChunks(opened, index, count, transfer) }
      })
    return resume(packed, wanted, range)
  }

  /** The plaintext between two offsets in the body. `fetch` starts on one or more chunks, from that index on. */
  async *#range(
    { view }: Opened,
    start: number,
    end: number,
    signal: AbortSignal,
    fetch: (index: number, leftCount: number) => { count: number; chunks: Promise<Uint8Array[]> },
  ): AsyncGenerator<Uint8Array> {
    const [first, last] = [Math.floor(start / PARCEL_CHUNK_BYTES), Math.ceil(end / PARCEL_CHUNK_BYTES)]
    function* requests() {
      for (let index = first; index < last && start < end; ) {
        const request = fetch(index, last - index)
        index += request.count
        yield request
      }
    }
    const width = () => paceOf(this.context.neighbours, view.member.id, 'download').width
    let offset = first * PARCEL_CHUNK_BYTES
    for await (const chunks of pipelined(requests(), width, ({ chunks }) => orAborted(chunks, signal))) {
      const bytes = Buffer.concat(chunks)
      yield bytes.subarray(Math.max(0, start - offset), end - offset)
      offset += bytes.length
    }
  }
}

/** Yields the blocks that an interrupted download has left, as far as they are right, and fetches the rest. */
async function* resume(
  { hash, size, blockHashBytes }: Packed,
  { partial, signal }: Wanted,
  range: (start: number, end: number) => AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  let offset = 0
  if (partial && (await partial.read(0, 1)).length > 0) {
    const parts: Uint8Array[] = []
    for await (const part of range(0, blockHashBytes)) parts.push(part)
    const digest = { hash, blocks: Buffer.concat(parts) }
    while (offset < size) {
      signal.throwIfAborted()
      const span = { offset, length: Math.min(BLOCK_BYTES, size - offset) }
      const block = await partial.read(offset, span.length)
      if (!sameBytes(new Hasher().update(block).digest().blocks, blocksIn(digest, span))) break
      yield block
      offset += span.length
    }
  }
  yield* range(blockHashBytes + offset, blockHashBytes + size)
}

async function fetchChunks({ view, parcel }: Opened, first: number, count: number, transfer?: Transfer) {
  const offset = offsetOfChunk(parcel, first)
  const length = offsetOfChunk(parcel, first + count) - offset
  const { bytes } = await view.ask('getParcel', { id: parcel.id, offset, length }, transfer)
  if (bytes.length !== length) throw new DamagedError()
  return Array.from({ length: count }, (_, at) => {
    const sealed = bytes.subarray(at * SEALED_CHUNK_BYTES, (at + 1) * SEALED_CHUNK_BYTES)
    const chunk = openChunk(parcel, first + at, sealed)
    if (!chunk) throw new DamagedError()
    return chunk
  })
}
