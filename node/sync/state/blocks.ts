import { createHash, hash } from 'node:crypto'

/** Part of what a hash means, in the ledger and in attributes. */
export const BLOCK_BYTES = 64 * 1024
export const DIGEST_BYTES = 32

export interface Digest {
  /** SHA-256 of `blocks`. */
  hash: string
  /** SHA-256 of each block, one after the other. */
  blocks: Uint8Array
}

/** A content whose source checks every block against its hash. It has the `digest` once the last chunk has come. */
export interface CheckedChunks extends AsyncIterable<Uint8Array> {
  digest: Digest | undefined
}

export interface Span {
  offset: number
  length: number
}

/** Hashes content block by block, so that one reading also tells where two contents differ. */
export class Hasher {
  readonly #digests: Buffer[] = []
  #block = createHash('sha256')
  #filled = 0

  update(chunk: Uint8Array): this {
    for (let at = 0; at < chunk.length; ) {
      if (this.#filled === BLOCK_BYTES) {
        this.#digests.push(this.#block.digest())
        this.#block = createHash('sha256')
        this.#filled = 0
      }
      const part = chunk.subarray(at, at + BLOCK_BYTES - this.#filled)
      this.#block.update(part)
      this.#filled += part.length
      at += part.length
    }
    return this
  }

  async *passing(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      this.update(chunk)
      yield chunk
    }
  }

  digest(): Digest {
    const blocks = Buffer.concat(this.#filled > 0 ? [...this.#digests, this.#block.digest()] : [])
    return { hash: hash('sha256', blocks, 'base64'), blocks }
  }
}

export async function blockDigestOf(chunks: AsyncIterable<Uint8Array>): Promise<Digest> {
  const hasher = new Hasher()
  for await (const chunk of chunks) hasher.update(chunk)
  return hasher.digest()
}

/** From the first block that differs to the last, in content of `size` bytes that has not shrunk. */
export function changedSpan(before: Digest, after: Digest, size: number): Span {
  const isSame = (offset: number) => {
    const block = { offset, length: 1 }
    return Buffer.compare(blocksIn(before, block), blocksIn(after, block)) === 0
  }
  let [start, end] = [0, Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES]
  while (end > 0 && isSame(end - BLOCK_BYTES)) end -= BLOCK_BYTES
  while (start < end && isSame(start)) start += BLOCK_BYTES
  return { offset: start, length: Math.min(end, size) - start }
}

export function blocksIn({ blocks }: Digest, { offset, length }: Span): Uint8Array {
  const first = offset / BLOCK_BYTES
  return blocks.subarray(first * DIGEST_BYTES, (first + Math.ceil(length / BLOCK_BYTES)) * DIGEST_BYTES)
}
