import { orAborted, unattended } from '../../../../protocol/support/waiting.ts'
import { totalLength } from '../../../../protocol/wire/messages.ts'
import { CHUNK_BYTES } from '../../limits.ts'
import { BLOCK_BYTES } from '../../state/blocks.ts'
import type { Wanted } from '../shared-folder.ts'
import type { Holder } from './holder.ts'
import { MAX_READ_AHEAD_BYTES } from './limits.ts'
import type { Recipe, Run } from './recipe.ts'
import type { RemoteContent } from './remote-content.ts'
import { BYTES } from './views.ts'

/** So that one is on its way while the other is checked, however small the window. */
const MIN_BATCHES = 2

/** Consecutive blocks that are put together, checked and yielded as one chunk. */
interface Batch {
  chunk: Promise<Uint8Array>
  bytes: number
  fetchedBytes: number
  /** The buffer that it has borrowed. */
  lent: Buffer | undefined
}

/** Puts a content together by its recipe, and yields no block that does not have its hash. */
export class Assembly {
  readonly #batches: Batch[] = []
  /** Fresh memory for each chunk would cost more than copying a file into it. */
  readonly #spareBuffers: Buffer[] = []
  #nextBlock = 0
  #aheadBytes = 0
  #fetchingBytes = 0

  constructor(
    private readonly wanted: Wanted,
    private readonly recipe: Recipe,
    private readonly remote: RemoteContent,
  ) {}

  async *chunks(): AsyncGenerator<Uint8Array> {
    const { size, signal, onProgress } = this.wanted
    let [doneBytes, skippedBytes] = [0, 0]
    let lastLent: Buffer | undefined
    this.#readAhead()
    for (let [batch] = this.#batches; batch; [batch] = this.#batches) {
      const chunk = await orAborted(batch.chunk, signal)
      this.#batches.shift()
      this.#aheadBytes -= batch.bytes
      this.#fetchingBytes -= batch.fetchedBytes
      this.#readAhead()
      doneBytes += batch.bytes
      skippedBytes += batch.bytes - batch.fetchedBytes
      onProgress({ doneBytes, totalBytes: size, skippedBytes })
      yield chunk
      // The consumer may gather small chunks. It has written all before a full one when it asks for more after that.
      if (!batch.lent) continue
      if (lastLent) this.#spareBuffers.push(lastLent)
      lastLent = batch.lent
    }
  }

  #readAhead(): void {
    const { recipe } = this
    while (this.#nextBlock < recipe.blockCount && this.#aheadBytes < MAX_READ_AHEAD_BYTES) {
      const first = this.#nextBlock
      const isHere = recipe.hasBlock(first)
      const pace = isHere ? undefined : this.remote.pace
      const isEnough = pace ? this.#fetchingBytes >= pace.readAheadBytes : !this.#nearsFetch()
      if (this.#batches.length >= MIN_BATCHES && isEnough) return
      const end = Math.min(
        recipe.blockCount,
        first + Math.floor((pace?.pieceBytes ?? CHUNK_BYTES) / BLOCK_BYTES),
      )
      do this.#nextBlock++
      while (this.#nextBlock < end && recipe.hasBlock(this.#nextBlock) === isHere)
      this.#begin(first, this.#nextBlock - first)
    }
  }

  /** Reading this disk far ahead only slows the writing. It is done to get a fetch under way in time. */
  #nearsFetch(): boolean {
    const end = Math.min(this.recipe.blockCount, this.#nextBlock + MAX_READ_AHEAD_BYTES / BLOCK_BYTES)
    for (let block = this.#nextBlock; block < end; block++) if (!this.recipe.hasBlock(block)) return true
    return false
  }

  #begin(first: number, count: number): void {
    const runs = this.recipe.runsOf(first, count)
    const bytes = totalLength(runs)
    const fetchedBytes = totalLength(runs.filter(({ origin }) => !origin))
    const lent = bytes === CHUNK_BYTES ? (this.#spareBuffers.pop() ?? Buffer.allocUnsafe(bytes)) : undefined
    this.#batches.push({ chunk: unattended(this.#build(first, runs, lent)), bytes, fetchedBytes, lent })
    this.#aheadBytes += bytes
    this.#fetchingBytes += fetchedBytes
  }

  async #build(first: number, runs: Run[], lent: Buffer | undefined): Promise<Uint8Array> {
    const [run] = runs
    const { bytes, from } =
      run && !run.origin && runs.length === 1
        ? await this.remote.read(BYTES, run)
        : { bytes: await this.#combine(runs, lent ?? Buffer.allocUnsafe(totalLength(runs))), from: [] }
    const repairs: Promise<void>[] = []
    for (let at = 0, block = first; at < bytes.length; at += BLOCK_BYTES, block++) {
      const part = bytes.subarray(at, at + BLOCK_BYTES)
      if (this.recipe.isRight(block, part)) this.recipe.noteBuilt(block, part)
      else repairs.push(this.#repair(block, part, from))
    }
    if (repairs.length > 0) await Promise.all(repairs)
    return bytes
  }

  async #combine(runs: Run[], buffer: Buffer): Promise<Buffer> {
    const start = runs[0]?.offset ?? 0
    const fill = async ({ offset, length, origin }: Run) => {
      const into = buffer.subarray(offset - start, offset - start + length)
      const bytes = origin
        ? await origin.supply.read(origin.offset, length, into)
        : (await this.remote.read(BYTES, { offset, length })).bytes
      if (bytes.buffer !== into.buffer || bytes.byteOffset !== into.byteOffset) into.set(bytes)
    }
    // Files are read one after the other, so that few are open.
    const fetches = runs.filter(({ origin }) => !origin).map((run) => unattended(fill(run)))
    for (const run of runs) if (run.origin) await fill(run)
    await Promise.all(fetches)
    return buffer
  }

  /** A file here may have changed, or a holder's. A holder is blamed only for a block that came from it whole. */
  async #repair(block: number, into: Uint8Array, suspects: Holder[]): Promise<void> {
    this.remote.blame(suspects)
    for (;;) {
      const { bytes, from } = await this.remote.read(BYTES, this.recipe.spanOf(block))
      if (this.recipe.isRight(block, bytes)) {
        into.set(bytes)
        return this.recipe.noteBuilt(block, bytes)
      }
      this.remote.blame(from)
    }
  }
}
