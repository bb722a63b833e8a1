import type { Clock } from '../../../../protocol/environment.ts'
import { MAX_PAYLOAD_BYTES } from '../../../../protocol/limits.ts'
import {
  type ContentPart,
  type ContentRead,
  type ContentReply,
  type ContentRequest,
  ContentView,
  RefusalReason,
} from '../../../../protocol/schema/index.ts'
import { joined, NO_BYTES } from '../../../../protocol/support/bytes.ts'
import { totalLength } from '../../../../protocol/wire/messages.ts'
import { Refusal } from '../../../../protocol/wire/refusal.ts'
import { attempt } from '../../errors.ts'
import { CHUNK_BYTES } from '../../limits.ts'
import type { LocalReader } from '../../local/local-reader.ts'
import { BLOCK_BYTES } from '../../state/blocks.ts'
import type { SharedFolder } from '../shared-folder.ts'
import { MAX_SERVED_AT_ONCE, MAX_SUMMED_BYTES, MIN_SLICE_BYTES, SERVE_WAIT_MS } from './limits.ts'
import { ServedHashes } from './served-hashes.ts'
import { Turns } from './turns.ts'
import { groupHashesOf, SUM_BYTES, sliceSumsOf, workFactorOf } from './views.ts'

const HASH_PATTERN = /^[A-Za-z\d+/]{43}=$/
const MISSING: ContentPart = { bytes: NO_BYTES }

/** Answers neighbours' reads. It keeps no file open between them, and leaves the checking of hashes to the reader. */
export class ContentServer {
  lastServedMs = -Infinity
  readonly #turns: Turns
  readonly #hashes: ServedHashes
  /** The requests that wait for one of those being served to end, oldest first. */
  readonly #waiting = new Set<() => void>()
  #servingCount = 0

  constructor(
    private readonly clock: Clock,
    private readonly folders: () => Iterable<SharedFolder>,
    stopping: AbortSignal,
  ) {
    this.#turns = new Turns(clock)
    this.#hashes = new ServedHashes(clock, stopping)
  }

  answer(request: ContentRequest, readerId: string): Promise<ContentReply> {
    checkReads(request.reads)
    return new Promise((resolve, reject) => {
      const start = () => {
        this.#waiting.delete(start)
        this.#servingCount++
        this.#readAll(request, readerId)
          .then(resolve, reject)
          .finally(() => {
            cancelDeadline()
            this.#servingCount--
            const [next] = this.#waiting
            next?.()
          })
      }
      const cancelDeadline = this.clock.after(SERVE_WAIT_MS, () => {
        this.#waiting.delete(start)
        reject(new Refusal(RefusalReason.BUSY, 'its disk is too slow'))
      })
      if (this.#servingCount < MAX_SERVED_AT_ONCE) start()
      else this.#waiting.add(start)
    })
  }

  async #readAll({ reads, rate }: ContentRequest, id: string): Promise<ContentReply> {
    const parts: ContentPart[] = []
    // One file that cannot be read must not fail the others in the request.
    for (const read of reads) parts.push(await this.#read(read, { id, rate }).catch(() => MISSING))
    return { parts }
  }

  async #read(read: ContentRead, reader: { id: string; rate: number }): Promise<ContentPart> {
    for (const folder of this.folders()) {
      const file = folder.isSharing ? attempt(() => folder.openContent(read.hash)) : undefined
      if (!file) continue
      try {
        this.lastServedMs = this.clock.elapsed()
        const { hash, leftBytes } = read
        const busyRate = leftBytes === undefined ? undefined : this.#turns.claim(hash, reader, leftBytes)
        const bytes = busyRate === undefined ? await this.#view(folder, file, read) : undefined
        return bytes ? { bytes } : { bytes: NO_BYTES, busyRate: busyRate ?? 0 }
      } finally {
        await file.close()
      }
    }
    return MISSING
  }

  /** Undefined if it is not ready yet. */
  async #view(folder: SharedFolder, file: LocalReader, read: ContentRead): Promise<Uint8Array | undefined> {
    const { view, offset, length } = read
    if (view === ContentView.BYTES) return file.read(offset, length)
    const factor = workFactorOf(read)
    const [start, end] = [offset * factor, (offset + length) * factor]
    if (view === ContentView.SLICE_SUMS) return sumsOf(file, start, end, read.sliceBytes)
    const blocks = (await this.#hashes.of(folder, read.hash, read.size))?.subarray(start, end)
    return blocks && view === ContentView.GROUP_HASHES ? groupHashesOf(blocks) : blocks
  }
}

async function sumsOf(
  file: LocalReader,
  start: number,
  end: number,
  sliceBytes: number,
): Promise<Uint8Array> {
  const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - start))
  const sums: Uint8Array[] = []
  for (let offset = start; offset < end; offset += CHUNK_BYTES)
    sums.push(sliceSumsOf(await file.read(offset, Math.min(CHUNK_BYTES, end - offset), buffer), sliceBytes))
  return joined(sums)
}

function checkReads(reads: ContentRead[]): void {
  if (!reads.every(isWellFormed)) throw new Refusal(RefusalReason.MALFORMED, 'a read of content is malformed')
  const workBytes = reads.reduce((sum, read) => sum + read.length * workFactorOf(read), 0)
  if (totalLength(reads) > MAX_PAYLOAD_BYTES || workBytes > MAX_SUMMED_BYTES)
    throw new Refusal(RefusalReason.MALFORMED, 'a request asks for too much content')
}

function isWellFormed(read: ContentRead): boolean {
  const { hash, view, offset, length, size, sliceBytes } = read
  const factor = workFactorOf(read)
  const isPowerOfTwo = (sliceBytes & (sliceBytes - 1)) === 0
  const isSliceValid = isPowerOfTwo && sliceBytes >= MIN_SLICE_BYTES && sliceBytes <= BLOCK_BYTES
  return (
    HASH_PATTERN.test(hash) &&
    Object.values(ContentView).includes(view) &&
    (view !== ContentView.SLICE_SUMS || isSliceValid) &&
    (factor === 1 || (offset % SUM_BYTES === 0 && length % SUM_BYTES === 0)) &&
    [size, (offset + length) * factor].every(Number.isSafeInteger)
  )
}
