import type { Extent, Range } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import { addToRuns } from '../../wire/messages.ts'
import type { SymbolBatch } from './upload.ts'

/**
 * Room for one batch of symbols, which can be used again once the peers have stored them. Fresh buffers would live
 * just long enough to cost a full garbage collection.
 */
export class BatchBuffers {
  #buffers: Uint8Array[] = []
  /** Where each run of adjacent ranges lies in a symbol. They lie end to end in the buffers. */
  #runs: Range[] = []
  #usedBytes = 0

  /** `slots` are in rising order. */
  constructor(private readonly slots: readonly number[]) {}

  /** Starts a batch of up to `bytes` for each slot. */
  begin(bytes: number): void {
    if (bytes > (this.#buffers[0]?.length ?? -1))
      this.#buffers = this.slots.map(() => Buffer.allocUnsafe(bytes))
    this.#runs = []
    this.#usedBytes = 0
  }

  /** For each slot, the place that the caller must fill with this range of its symbol. */
  place(range: Range): Uint8Array[] {
    const { length } = range
    addToRuns(this.#runs, range)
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
    return this.#runs.map(({ offset, length }) => {
      end += length
      return { offset, bytes: buffer.subarray(end - length, end) }
    })
  }
}
