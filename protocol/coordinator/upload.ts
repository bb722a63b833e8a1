import { payloadBytes } from '../messages.ts'
import { holdingOf } from '../records.ts'
import { Refusal } from '../refusal.ts'
import type { Extent, Holding, ObjectRecord, UploadKind } from '../schema/index.ts'
import { ignore, orAborted, unattended } from '../support/waiting.ts'
import type { Context } from './context.ts'
import { Flight } from './flight.ts'

/** What to send, by slot. */
export type Batch = ReadonlyMap<number, Extent[]>

export interface UploadInit {
  base: ObjectRecord
  writeId: string
  bodyId: string
  kind: UploadKind
  slots: readonly number[]
  signal?: AbortSignal
}

/** One peer would not take its part, so the write must start again without it. */
export class UploadRefused extends Error {
  constructor(
    readonly slot: number,
    readonly refusal: Refusal,
  ) {
    super(refusal.message)
  }
}

/** Stages one write at a fixed set of peers. Every one of them must acknowledge all of it. */
export class Upload {
  /** By slot. */
  readonly bytesSent = new Map<number, number>()
  readonly #inFlight: Promise<unknown>[] = []
  #flight: Flight | undefined
  #sequence = 0
  #endOffset = 0
  #isAbandoned = false

  constructor(
    private readonly context: Context,
    readonly init: UploadInit,
  ) {}

  /** Sends the batch when it is ready, and calls `onStored` once all peers have it. Waits while too many are under way. */
  async add(batch: Promise<Batch>, onStored?: () => void): Promise<void> {
    const sequence = this.#sequence++
    const stored = batch.then((ready) => this.#send(this.#measured(ready), sequence))
    this.#inFlight.push(unattended(stored.then(onStored)))
    const { layout, clock, peers } = this.context
    this.#flight ??= new Flight(
      layout,
      clock,
      peers.roundTripMs(this.init.slots.length),
      layout.batchesInFlight,
    )
    while (this.#inFlight.length >= this.#flight.width) {
      await this.#inFlight.shift()
      this.#flight.noteArrival()
    }
  }

  /** Adds all batches but the last, which it returns, so that a small upload is one message. */
  async addAllButLast(batches: Iterable<Batch> | AsyncIterable<Batch>): Promise<Batch> {
    let last: Batch | undefined
    for await (const batch of batches) {
      if (last) await this.add(Promise.resolve(last))
      last = batch
    }
    return last ?? new Map()
  }

  /** Returns every peer's holding after the write, once it is durable at all the chosen ones. */
  async finish(
    lastBatch: Promise<Batch>,
    holdingsBefore: readonly Holding[],
    symbolLength: number,
  ): Promise<Holding[]> {
    const [batch] = await Promise.all([lastBatch, ...this.#inFlight])
    this.#measured(batch)
    const { writeId, slots } = this.init
    // The peers left out count fewer bytes after a shrink too, or their old ones would return with growth.
    const holdings = holdingsBefore.map((holding, slot) => {
      const written = slots.includes(slot)
        ? { writeId, length: Math.max(holding.length, this.#endOffset) }
        : holding
      return { ...written, length: Math.min(written.length, symbolLength) }
    })
    await this.#send(batch, this.#sequence, (slot) => holdings[slot]?.length ?? 0)
    return holdings
  }

  /** For a REPLACE, which leaves the holdings as they are. */
  async finishReplacing(lastBatch: Batch): Promise<void> {
    await Promise.all(this.#inFlight)
    await this.#send(lastBatch, this.#sequence, (slot) => holdingOf(this.init.base, slot).length)
  }

  /** Only for a write that can never be committed: none was proposed, or its step was decided otherwise. */
  abandon(): void {
    const { base, writeId, slots } = this.init
    this.#isAbandoned = true
    for (const slot of slots) {
      this.context.peers.ask(slot, 'abandon', { objectId: base.objectId, holder: '', writeId }).catch(ignore)
    }
  }

  #measured(batch: Batch): Batch {
    for (const { offset, bytes } of [...batch.values()].flat())
      this.#endOffset = Math.max(this.#endOffset, offset + bytes.length)
    return batch
  }

  async #send(batch: Batch, sequence: number, lengthAfter?: (slot: number) => number): Promise<void> {
    if (this.#isAbandoned) return
    const { base, writeId, bodyId, kind, slots, signal } = this.init
    const stages = slots.map(async (slot) => {
      const extents = batch.get(slot) ?? []
      this.bytesSent.set(slot, (this.bytesSent.get(slot) ?? 0) + payloadBytes(extents))
      const ending = { last: lengthAfter !== undefined, length: lengthAfter?.(slot) ?? 0 }
      await this.context.peers
        .ask(slot, 'stage', { base, writeId, bodyId, kind, sequence, extents, ...ending })
        .catch((error) => {
          throw new UploadRefused(slot, Refusal.from(error))
        })
    })
    await orAborted(Promise.all(stages), signal)
  }
}

/** Collects the symbols of several units into one batch. */
export function batchOf(
  parts: Iterable<{ offset: number; symbols: ReadonlyMap<number, Uint8Array> }>,
): Batch {
  const batch = new Map<number, Extent[]>()
  for (const { offset, symbols } of parts) {
    for (const [slot, bytes] of symbols) {
      if (bytes.length > 0) batch.set(slot, [...(batch.get(slot) ?? []), { offset, bytes }])
    }
  }
  return batch
}
