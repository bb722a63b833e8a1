import { type Recipe, type Supply, ZEROS } from './recipe.ts'
import { checksumOf, MULTIPLIER, powerOf, SUM_BYTES, shortHashOf } from './views.ts'

/** Bits in the filter for each slice. One position in so many passes it by chance. */
const FILTER_BITS_PER_SLICE = 64
/** A checksum that fits by chance costs a hash. Repetitive bytes could do that at every position. */
const MAX_FALSE_MATCHES = 4

/** The sums of the slices that a recipe lacks. It finds them at any offset in other bytes, as rsync and zsync do. */
export class SliceIndex {
  readonly sliceBytes: number
  /** By checksum and then by short hash: where the content has that slice. The list is emptied once it is found. */
  readonly #offsets = new Map<number, Map<number, number[]>>()
  /** A bit for the top of each checksum, since a look-up in the map at every byte would be ten times slower. */
  readonly #filter: Int32Array
  readonly #shift: number
  readonly #outgoingFactor: number
  readonly #zeroHash: number

  constructor(
    private readonly recipe: Recipe,
    sliceCount: number,
  ) {
    this.sliceBytes = recipe.sliceBytes
    const filterBits = Math.max(16, Math.ceil(Math.log2(sliceCount * FILTER_BITS_PER_SLICE)))
    this.#filter = new Int32Array(2 ** (filterBits - 5))
    this.#shift = 32 - filterBits
    this.#outgoingFactor = powerOf(this.sliceBytes)
    this.#zeroHash = shortHashOf(Buffer.alloc(this.sliceBytes), 0, this.sliceBytes)
  }

  /** Takes the sums of the slices from `start` on. */
  add(start: number, sums: Uint8Array): void {
    const view = new DataView(sums.buffer, sums.byteOffset, sums.length)
    for (let at = 0, offset = start; at < sums.length; at += SUM_BYTES, offset += this.sliceBytes) {
      const [checksum, hash] = [view.getInt32(at), view.getInt32(at + 4)]
      if (checksum === 0 && hash === this.#zeroHash) {
        this.recipe.setSlice(offset, { supply: ZEROS, offset: 0 })
        continue
      }
      const byHash = this.#offsets.get(checksum) ?? new Map<number, number[]>()
      const offsets = byHash.get(hash) ?? []
      offsets.push(offset)
      this.#offsets.set(checksum, byHash.set(hash, offsets))
      const bit = checksum >>> this.#shift
      this.#filter[bit >>> 5] = (this.#filter[bit >>> 5] ?? 0) | (1 << bit)
    }
  }

  /**
   * Gives where the first of the slices begins in `bytes`, or undefined. It notes that in the recipe, for which it must
   * know that the bytes are at `offset` of `supply`.
   */
  find(bytes: Uint8Array, supply: Supply, offset: number): number | undefined {
    const { sliceBytes } = this
    const [filter, shift, outgoingFactor] = [this.#filter, this.#shift, this.#outgoingFactor]
    if (bytes.length < sliceBytes) return undefined
    let checksum = checksumOf(bytes, 0, sliceBytes)
    for (let at = 0, falseMatches = 0; ; at++) {
      const bit = checksum >>> shift
      const byHash = (filter[bit >>> 5] ?? 0) & (1 << bit) ? this.#offsets.get(checksum) : undefined
      if (byHash) {
        const offsets = byHash.get(shortHashOf(bytes, at, sliceBytes))
        for (const each of offsets?.splice(0) ?? [])
          this.recipe.setSlice(each, { supply, offset: offset + at })
        if (offsets) return at
        if (++falseMatches === MAX_FALSE_MATCHES) return undefined
      }
      if (at + sliceBytes === bytes.length) return undefined
      const change = (bytes[at + sliceBytes] ?? 0) - Math.imul(bytes[at] ?? 0, outgoingFactor)
      checksum = Math.imul((checksum + change) | 0, MULTIPLIER)
    }
  }
}
