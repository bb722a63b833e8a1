import { coalesced } from '../../rpc/pieces.ts'
import type { Extent, Range } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import type { SymbolBatch } from './upload.ts'

/**
 * Memory for one batch of symbols, which the writer reuses once the peers have stored it. Fresh buffers would live just
 * long enough to need a full garbage collection.
 */
export class BatchBuffers {
  #buffers: Uint8Array[] = []
  /** Where the bytes belong in a symbol. In the buffers they lie end to end. */
  #ranges: Range[] = []
  #usedBytes = 0

  /** `slots` are in rising order. */
  constructor(private readonly slots: readonly number[]) {}

  /** Starts a batch of up to `bytes` for each slot. */
  begin(bytes: number): void {
    if (bytes > (this.#buffers[0]?.length ?? -1))
      this.#buffers = this.slots.map(() => Buffer.allocUnsafe(bytes))
    this.#ranges = []
    this.#usedBytes = 0
  }

  /** For each slot, the place that the caller must fill with this range of its symbol. */
  place(range: Range): Uint8Array[] {
    const { length } = range
    this.#ranges.push(range)
    this.#usedBytes += length
    return this.#buffers.map((buffer) => buffer.subarray(this.#usedBytes - length, this.#usedBytes))
  }

  get batch(): SymbolBatch {
    return new Map(
      this.#buffers.map((buffer, index) => [defined(this.slots[index]), this.#extentsIn(buffer)]),
    )
  }

  #extentsIn(buffer: Uint8Array): Extent[] {
    let end = 0
    return coalesced(this.#ranges).map(({ offset, length }) => {
      end += length
      return { offset, bytes: buffer.subarray(end - length, end) }
    })
  }
}
