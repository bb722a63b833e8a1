import { NO_BYTES, sameBytes } from '../../../../protocol/support/bytes.ts'
import { BLOCK_BYTES, type Span } from '../../state/blocks.ts'
import { blockCountOf, HASH_BYTES, sha256 } from './views.ts'

/** Bytes that need not be fetched. A read never rejects for a fault of this disk, and may be short. */
export interface Supply {
  read(offset: number, length: number, into?: Buffer): Promise<Uint8Array>
}

export interface Origin {
  supply: Supply
  offset: number
}

/** A part of the content that comes from one place. Without an origin, it must be fetched. */
export interface Run extends Span {
  origin: Origin | undefined
}

export const ZEROS: Supply = {
  read: async (_, length, into) => into?.fill(0, 0, length).subarray(0, length) ?? Buffer.alloc(length),
}

/** Where each part of a content is to come from: whole blocks, and slices of the other blocks. It is only a guess. */
export class Recipe {
  readonly blockCount: number
  missingBytes: number
  /** Set before the first slice. It divides a block. */
  sliceBytes = BLOCK_BYTES
  readonly #blocks = new Map<number, Origin>()
  /** By block, and then by the offset in the content. */
  readonly #slices = new Map<number, Map<number, Origin>>()
  readonly #repeated = new Map<number, (bytes: Uint8Array) => void>()

  /** A content of one block needs no `hashes`, since its own hash checks it. It has them once that has passed. */
  constructor(
    readonly content: { hash: string; size: number },
    public hashes: Uint8Array | undefined,
  ) {
    this.blockCount = blockCountOf(content.size)
    this.missingBytes = content.size
  }

  spanOf(block: number, count = 1): Span {
    const offset = block * BLOCK_BYTES
    return { offset, length: Math.min(count * BLOCK_BYTES, this.content.size - offset) }
  }

  hashOf(block: number): Uint8Array | undefined {
    return this.hashes?.subarray(block * HASH_BYTES, (block + 1) * HASH_BYTES)
  }

  isRight(block: number, bytes: Uint8Array): boolean {
    return this.hasHash(block, sha256(bytes))
  }

  hasHash(block: number, hash: Uint8Array): boolean {
    if (!this.hashes && sha256(hash).toString('base64') === this.content.hash) this.hashes = hash
    return sameBytes(hash, this.hashOf(block) ?? NO_BYTES)
  }

  hasBlock(block: number): boolean {
    return this.#blocks.has(block)
  }

  hasSlicesOf(block: number): boolean {
    return this.#slices.has(block)
  }

  *missingBlocks(): Generator<number> {
    for (let block = 0; block < this.blockCount; block++) if (!this.#blocks.has(block)) yield block
  }

  setBlock(block: number, origin: Origin): void {
    this.#blocks.set(block, origin)
    this.missingBytes -= this.spanOf(block).length
  }

  setSlice(offset: number, origin: Origin): void {
    const block = Math.floor(offset / BLOCK_BYTES)
    this.#slices.set(block, (this.#slices.get(block) ?? new Map()).set(offset, origin))
    this.missingBytes -= this.sliceBytes
  }

  /** These later blocks are the same as `first`, which is missing. They wait for it. */
  setRepeats(first: number, repeats: number[]): void {
    const { promise, resolve } = Promise.withResolvers<Uint8Array>()
    const supply = { read: () => promise }
    this.#repeated.set(first, resolve)
    for (const block of repeats) this.setBlock(block, { supply, offset: 0 })
  }

  /** Keeps a copy of the block if it occurs again. */
  noteBuilt(block: number, bytes: Uint8Array): void {
    this.#repeated.get(block)?.(Buffer.from(bytes))
  }

  /** The runs of these blocks, each as long as it can be. */
  runsOf(first: number, count: number): Run[] {
    const runs: Run[] = []
    for (let block = first; block < first + count; block++) {
      const { offset: start, length } = this.spanOf(block)
      const slices = this.#slices.get(block)
      const step = slices ? this.sliceBytes : length
      for (let offset = start; offset < start + length; offset += step) {
        const origin = slices ? slices.get(offset) : this.#blocks.get(block)
        const run = { offset, length: Math.min(step, start + length - offset), origin }
        const last = runs.at(-1)
        if (last && continues(last, origin)) last.length += run.length
        else runs.push(run)
      }
    }
    return runs
  }
}

function continues({ origin, length }: Run, next: Origin | undefined): boolean {
  if (!origin || !next) return origin === next
  return origin.supply === next.supply && (next.supply === ZEROS || origin.offset + length === next.offset)
}
