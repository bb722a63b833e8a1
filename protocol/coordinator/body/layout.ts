import type { Configuration } from '../../configuration.ts'
import {
  BATCH_BLOCKS,
  BATCH_BLOCKS_ALL_PEERS,
  BLOCKS_IN_FLIGHT,
  BLOCKS_IN_FLIGHT_ALL_PEERS,
  INLINE_BLOCKS,
  READ_AHEAD_BLOCKS,
  READ_AHEAD_BLOCKS_PER_MS,
} from '../../limits.ts'
import { ENTRY_BYTES } from '../../sealing/body-cipher.ts'
import { roundUp } from '../../support/bytes.ts'
import { defined } from '../../support/defined.ts'

/** Stripes whose entries are in the record itself. Each further root is one level taller than the last. */
const INLINE_STRIPES = 4
/** The last stripe is padded to one of this many widths. */
const LAST_STRIPE_WIDTHS = 64

/** A stripe (height 0) or a node of the hash tree: what is encrypted and coded as one. */
export interface Unit {
  height: number
  firstStripe: number
  /** Where its column starts in each symbol. */
  offset: number
  /** Absent for a root. */
  parent?: Unit
  /** The place of its entry in its parent, or among the roots. */
  index: number
}

/**
 * Where everything lies in a symbol. A node comes just before all that is below it, so no unit
 * moves when the object grows or shrinks.
 */
export class Layout {
  readonly stripeBytes: number
  readonly nodeBytes: number
  /** The most of each symbol that is coded at a time, and that goes in one message. */
  readonly batchWidth: number
  readonly batchesInFlight: number
  readonly #k: number
  readonly #blockBytes: number
  readonly #nodeWidth: number
  readonly #fanout: number

  constructor({ code, blockBytes, treeFanout }: Pick<Configuration, 'code' | 'blockBytes' | 'treeFanout'>) {
    this.#k = code.k
    this.#blockBytes = blockBytes
    this.#fanout = treeFanout
    this.stripeBytes = code.k * blockBytes
    this.nodeBytes = treeFanout * ENTRY_BYTES
    this.#nodeWidth = Math.ceil(this.nodeBytes / code.k)
    const batchBlocks = Math.max(1, Math.min(BATCH_BLOCKS, Math.floor(BATCH_BLOCKS_ALL_PEERS / code.n)))
    this.batchWidth = blockBytes * batchBlocks
    const blocksInFlight = Math.min(BLOCKS_IN_FLIGHT, BLOCKS_IN_FLIGHT_ALL_PEERS / code.n)
    this.batchesInFlight = Math.floor(blocksInFlight / batchBlocks)
  }

  /** How many batches a read starts with. */
  readAhead(roundTripMs: number): number {
    const blocks = READ_AHEAD_BLOCKS + READ_AHEAD_BLOCKS_PER_MS * roundTripMs
    return Math.min(this.batchesInFlight, Math.floor((blocks * this.#blockBytes) / this.batchWidth))
  }

  stripeCount(size: number): number {
    return Math.ceil(size / this.stripeBytes)
  }

  stripe(stripeIndex: number): Unit {
    let unit: Unit = { height: 0, firstStripe: 0, offset: 0, index: 0 }
    while (stripeIndex >= unit.firstStripe + this.#span(unit.height)) {
      const index = unit.index + 1
      unit = {
        height: Math.max(0, index + 1 - INLINE_STRIPES),
        firstStripe: unit.firstStripe + this.#span(unit.height),
        offset: unit.offset + this.#subtreeWidth(unit.height),
        index,
      }
    }
    while (unit.height > 0) {
      const height = unit.height - 1
      const index = Math.floor((stripeIndex - unit.firstStripe) / this.#span(height))
      unit = {
        height,
        firstStripe: unit.firstStripe + index * this.#span(height),
        offset: unit.offset + this.#nodeWidth + index * this.#subtreeWidth(height),
        parent: unit,
        index,
      }
    }
    return unit
  }

  /** The stripe or node in whose column this offset of a symbol lies. */
  unitAt(offset: number): Unit {
    // Search for the last stripe that begins at or before the offset. Stripes are at least a block apart, which bounds
    // `high`.
    let [low, high] = [0, Math.floor(offset / this.#blockBytes)]
    while (low < high) {
      const middle = Math.ceil((low + high) / 2)
      if (this.stripe(middle).offset <= offset) low = middle
      else high = middle - 1
    }
    const stripe = this.stripe(low)
    if (offset < stripe.offset + this.#blockBytes) return stripe
    return defined(pathTo(this.stripe(low + 1)).findLast((node) => node.offset <= offset))
  }

  /** A slow line takes smaller batches, so that progress shows and an interruption loses little. */
  batchWidthUpTo(bytes: number): number {
    const blocks = Math.max(INLINE_BLOCKS, Math.floor(bytes / this.#blockBytes))
    return Math.min(this.batchWidth, blocks * this.#blockBytes)
  }

  /** The stripes from `first` up to `end`, in batches. `width` is called for each, as the line's speed varies. */
  *batches(first: number, end: number, width = () => this.batchWidth): Generator<Unit[]> {
    for (let start = first; start < end; ) {
      const length = Math.min(width() / this.#blockBytes, end - start)
      yield Array.from({ length }, (_, index) => this.stripe(start + index))
      start += length
    }
  }

  /** Every stripe and node of an object, in batches, in the order in which they lie. */
  *units(size: number, belowOffset = Infinity): Generator<Unit[]> {
    for (const stripes of this.batches(0, this.stripeCount(size))) {
      const units = stripes
        .flatMap((stripe) => pathTo(stripe).filter(({ firstStripe }) => firstStripe === stripe.firstStripe))
        .filter(({ offset }) => offset < belowOffset)
      if (units.length === 0) return
      yield units
    }
  }

  /** Whether an object of this size has the unit. */
  has(unit: Unit, size: number): boolean {
    return unit.firstStripe < this.stripeCount(size)
  }

  plaintextBytes(unit: Unit, size: number): number {
    return unit.height > 0
      ? this.nodeBytes
      : Math.min(this.stripeBytes, size - unit.firstStripe * this.stripeBytes)
  }

  /** How many bytes of each symbol a unit with this much plaintext takes. */
  width(unit: Unit, plaintextBytes: number): number {
    if (unit.height > 0) return this.#nodeWidth
    const padded = roundUp(
      Math.ceil(plaintextBytes / this.#k),
      Math.ceil(this.#blockBytes / LAST_STRIPE_WIDTHS),
    )
    return Math.min(padded, this.#blockBytes)
  }

  symbolLength(size: number): number {
    if (size === 0) return 0
    const last = this.stripe(this.stripeCount(size) - 1)
    return last.offset + this.width(last, this.plaintextBytes(last, size))
  }

  rootCount(size: number): number {
    return size === 0 ? 0 : (pathTo(this.stripe(this.stripeCount(size) - 1))[0]?.index ?? 0) + 1
  }

  #span(height: number): number {
    return height === 0 ? 1 : this.#fanout * this.#span(height - 1)
  }

  #subtreeWidth(height: number): number {
    return height === 0 ? this.#blockBytes : this.#nodeWidth + this.#fanout * this.#subtreeWidth(height - 1)
  }
}

/** From the root down to the unit itself. */
export function pathTo(unit: Unit): Unit[] {
  return unit.parent ? [...pathTo(unit.parent), unit] : [unit]
}

export function entryAt(entries: Uint8Array, index: number): Uint8Array {
  return entries.subarray(index * ENTRY_BYTES, (index + 1) * ENTRY_BYTES)
}
