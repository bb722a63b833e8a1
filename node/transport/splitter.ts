import type { Uint8ArrayList } from 'uint8arraylist'

/** Cuts a stream into messages that each follow their big-endian length. It copies nothing. */
export class Splitter {
  #pieces: Uint8Array[] = []
  #prefixBytesRead = 0
  /** What the message still lacks, once its prefix is read. */
  #length = 0

  constructor(
    private readonly prefixBytes: number,
    private readonly maxLength: number,
  ) {}

  /** The messages that `data` completes, each in the pieces in which it came. Throws at one that is too long. */
  *split(data: Uint8Array | Uint8ArrayList): Generator<Uint8Array[]> {
    for (const bytes of data instanceof Uint8Array ? [data] : data) {
      for (let at = 0; at < bytes.length; ) {
        if (this.#prefixBytesRead < this.prefixBytes) {
          this.#length = 256 * this.#length + (bytes[at++] ?? 0)
          if (++this.#prefixBytesRead < this.prefixBytes) continue
          if (this.#length > this.maxLength)
            throw new Error(`a frame of ${this.#length} bytes is over the limit`)
        }
        const end = Math.min(bytes.length, at + this.#length)
        if (end > at) this.#pieces.push(bytes.subarray(at, end))
        this.#length -= end - at
        at = end
        if (this.#length > 0) continue
        const message = this.#pieces
        this.#pieces = []
        this.#prefixBytesRead = 0
        yield message
      }
    }
  }
}
