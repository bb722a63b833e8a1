import { CHECKPOINT_MS, FAST_CHECKPOINT_MS, FAST_LINE_BYTES, UNCUT_PIECES } from '../../limits.ts'
import { holdingOf } from '../../records.ts'
import { takeBytes } from '../../rpc/pieces.ts'
import {
  type CheckpointRow,
  type DiscardRequest,
  type Extent,
  type Holding,
  type ObjectRecord,
  RefusalReason,
  type StageRequest,
  type TreeSoFar,
  UploadKind,
} from '../../schema/index.ts'
import { randomId } from '../../support/ids.ts'
import { ignore, orAborted, unattended } from '../../support/waiting.ts'
import type { Transfer } from '../../traffic/transfer.ts'
import { payloadBytes } from '../../wire/messages.ts'
import { Refusal } from '../../wire/refusal.ts'
import type { Context } from '../context.ts'
import { TransferWindow } from './transfer-window.ts'

/** What to send, by slot. */
export type SymbolBatch = ReadonlyMap<number, Extent[]>

export interface UploadInit {
  base: ObjectRecord
  writeId: string
  bodyId: string
  kind: UploadKind
  slots: readonly number[]
  /** How much longer each symbol gets, if that is known. */
  growthBytes?: number
  transfer: Transfer
  /** The checkpoint from which it goes on. */
  from?: CheckpointRow
  signal?: AbortSignal
  /** Hears of every refusal. Only the first is thrown. */
  onRefused?(slot: number, refusal: Refusal): void
}

/** How far an upload had got with some batch. */
type Position = Pick<CheckpointRow, 'peers' | 'endOffset'>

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
  /** Whether this attempt has got to a checkpoint of its own. */
  hasAdvanced = false
  /** Tells the requests of a resumed upload from those of earlier attempts. */
  readonly #attempt: string
  readonly #startMs: number
  /** By slot: the number of its next request. */
  readonly #sequences = new Map<number, number>()
  readonly #inFlight: Promise<unknown>[] = []
  /** These settle once all batches so far are queued, and once all are stored. */
  #queued: Promise<unknown> = Promise.resolve()
  #stored: Promise<unknown> = Promise.resolve()
  #window: TransferWindow | undefined
  #endOffset: number
  /** When the last checkpoint began. Infinity while one is under way. */
  #checkpointedMs: number
  /** A slot whose line is so slow that the write had better start again without it. */
  #straggler: number | undefined
  /** Whether the last requests may have been sent. No peer lets an upload resume after its last request. */
  #hasEnded = false
  #hasCrossedLink = false
  #isOver = false

  constructor(
    private readonly context: Context,
    readonly init: UploadInit,
  ) {
    const { from, slots } = init
    this.#attempt = from ? randomId(context.random) : ''
    this.#startMs = context.clock.elapsed()
    this.#checkpointedMs = this.#startMs
    this.#endOffset = from?.endOffset ?? 0
    for (const slot of slots) this.bytesSent.set(slot, 0)
    for (const { slot, sequence } of from?.peers ?? []) this.#sequences.set(slot, sequence)
  }

  /** Whether some of it has gone to another member. */
  get hasCrossedLink(): boolean {
    return this.#hasCrossedLink || this.init.from !== undefined
  }

  /** Tells one peer to go back to the checkpoint. All peers must have done so before a batch is added. */
  async resumeAt(slot: number): Promise<void> {
    const { base, writeId, from } = this.init
    const position = { attempt: from?.attempt ?? '', sequence: this.#sequences.get(slot) ?? 0 }
    const question = { base, writeId, attempt: this.#attempt, from: position, endOffset: this.#endOffset }
    await this.context.peers.ask(slot, 'resume', question)
  }

  /**
   * Sends the batch when it is ready, and calls `onStored` once all peers have it and all before it. Waits while too
   * many are under way. With a `tree`, the upload may leave a checkpoint there.
   */
  async add(batch: Promise<SymbolBatch>, onStored?: () => void, tree?: TreeSoFar): Promise<void> {
    // Batches are queued in order, so that a request number in a checkpoint marks an exact place in the content.
    const queued = Promise.all([batch, this.#queued]).then(([ready]) => ({ sent: this.#send(ready) }))
    const stored = Promise.all([queued.then(({ sent }) => sent), this.#stored]).then(([position]) => {
      if (tree) this.#checkpointIfDue({ ...position, tree })
    })
    this.#queued = queued
    this.#stored = unattended(stored.then(onStored))
    this.#inFlight.push(this.#stored)
    const { layout, clock, peers } = this.context
    const roundTripMs = peers.roundTripMs(this.init.slots.length)
    this.#window ??= new TransferWindow(layout, clock, roundTripMs, layout.batchesInFlight)
    while (this.#inFlight.length >= this.#window.width) {
      await this.#inFlight.shift()
      this.#window.noteArrival()
    }
  }

  /** Adds all batches but the last, which it returns, so that a small upload is one message. */
  async addAllButLast(batches: Iterable<SymbolBatch> | AsyncIterable<SymbolBatch>): Promise<SymbolBatch> {
    let last: SymbolBatch | undefined
    for await (const batch of batches) {
      if (last) await this.add(Promise.resolve(last))
      last = batch
    }
    return last ?? new Map()
  }

  /** Returns every peer's holding after the write, once it is durable at all the chosen ones. */
  async finish(
    lastBatch: Promise<SymbolBatch>,
    holdingsBefore: readonly Holding[],
    symbolLength: number,
  ): Promise<Holding[]> {
    const batch = await this.#allButLastRequest(lastBatch)
    const { writeId, slots } = this.init
    // A shrink also shortens the holdings of the peers left out. Otherwise their old bytes would return when the object
    // grows again.
    const holdings = holdingsBefore.map((holding, slot) => {
      const written = slots.includes(slot)
        ? { writeId, length: Math.max(holding.length, this.#endOffset) }
        : holding
      return { ...written, length: Math.min(written.length, symbolLength) }
    })
    await this.#sendLast(batch, (slot) => holdings[slot]?.length ?? 0)
    return holdings
  }

  /** For a REPLACE, which leaves the holdings as they are. */
  async finishReplacing(lastBatch: SymbolBatch): Promise<void> {
    const batch = await this.#allButLastRequest(Promise.resolve(lastBatch))
    await this.#sendLast(batch, (slot) => holdingOf(this.init.base, slot).length)
  }

  /** Stops an upload that was never proposed. Returns whether the peers keep it for a later try to resume. */
  interrupt(): boolean {
    const { base, writeId } = this.init
    const isKept = this.#hasCheckpoint && !this.#hasEnded && this.#straggler === undefined
    this.#isOver = true
    if (!this.#hasCheckpoint) this.abandon()
    else if (!isKept) discardUpload(this.context, base.objectId, { writeId, attempt: this.#attempt })
    return isKept
  }

  /** Only for a write that can never be committed: none was proposed, or its step was decided otherwise. */
  abandon(): void {
    const { base, writeId, slots } = this.init
    this.forget()
    for (const slot of slots) {
      this.context.peers.ask(slot, 'abandon', { objectId: base.objectId, holder: '', writeId }).catch(ignore)
    }
  }

  /** Removes the checkpoint of an upload whose step is decided, since no later try can resume it. */
  forget(): void {
    this.#isOver = true
    if (this.#hasCheckpoint) this.context.checkpoints?.remove(this.init.base.objectId)
  }

  get #hasCheckpoint(): boolean {
    return this.hasAdvanced || this.init.from !== undefined
  }

  /**
   * Waits until all earlier requests are answered, and returns what the last one should carry. The last request cannot
   * be cut into pieces, so a batch that is too large for it is sent ahead.
   */
  async #allButLastRequest(lastBatch: Promise<SymbolBatch>): Promise<SymbolBatch> {
    const batch = await lastBatch
    const maxBytes = UNCUT_PIECES * this.context.peers.least('pieceBytes', 'upload', this.init.slots)
    const fits = [...batch.values()].every((extents) => payloadBytes(extents) <= maxBytes)
    if (!fits) await this.add(lastBatch)
    await this.#stored
    this.#measure(batch)
    return fits ? batch : new Map()
  }

  #measure(batch: SymbolBatch): void {
    for (const { offset, bytes } of [...batch.values()].flat())
      this.#endOffset = Math.max(this.#endOffset, offset + bytes.length)
  }

  async #send(batch: SymbolBatch): Promise<Position> {
    const { transfer, signal } = this.init
    this.#measure(batch)
    const endOffset = this.#endOffset
    const peers = await this.#atAll(async (slot) => {
      const left = [...(batch.get(slot) ?? [])]
      let sequence = 0
      const cut = (bytes: number) => {
        const request = this.#nextRequest(slot, takeBytes(left, bytes))
        sequence = request.sequence + 1
        if (slot !== this.context.peers.ownSlot) this.#hasCrossedLink = true
        if (this.#isBetterWithout(slot)) this.#straggler ??= slot
        return request
      }
      const leftBytes = () =>
        this.#isOver || this.#straggler === slot || signal?.aborted ? 0 : payloadBytes(left)
      await this.context.peers.askInPieces(slot, 'stage', { leftBytes, cut }, transfer)
      if (this.#straggler === slot) throw new Refusal(RefusalReason.BUSY, 'its line is too slow')
      if (left.length > 0) throw new Error('the upload was given up')
      return { slot, sequence }
    })
    return { peers, endOffset }
  }

  /** Dropping a slow peer restarts the write, so it pays only while little has been sent. */
  #isBetterWithout(slot: number): boolean {
    const { peers, code } = this.context
    const { kind, slots, transfer, from } = this.init
    const symbolBytes = transfer.bytes / code.k
    const sentBytes = (from?.endOffset ?? 0) + (this.bytesSent.get(slot) ?? 0)
    return (
      kind === UploadKind.CREATE &&
      slots.length > code.w &&
      sentBytes < symbolBytes / 4 &&
      peers.wouldHoldUp(slot, Math.max(0, symbolBytes - this.#endOffset))
    )
  }

  async #sendLast(batch: SymbolBatch, lengthAfter: (slot: number) => number): Promise<void> {
    const { peers } = this.context
    const { transfer } = this.init
    this.#hasEnded = true
    const send = (slot: number) =>
      peers.ask(slot, 'stage', this.#nextRequest(slot, batch.get(slot) ?? [], lengthAfter(slot)), transfer)
    // This node's own peer gets its last request together with the others. If it finished long before them, it would
    // report the write as abandoned.
    const sendWithOthers = async (slot: number) => {
      await undefined
      if (transfer.isWaiting) await transfer.untilAllSent()
      if (this.#isOver) throw new Error('the upload was given up')
      return send(slot)
    }
    await this.#atAll((slot) => (slot === peers.ownSlot ? sendWithOthers(slot) : send(slot)))
  }

  #atAll<T>(work: (slot: number) => Promise<T>): Promise<T[]> {
    const stages = this.init.slots.map((slot) =>
      work(slot).catch((error) => {
        const refusal = Refusal.from(error)
        this.init.onRefused?.(slot, refusal)
        throw new UploadRefused(slot, refusal)
      }),
    )
    return orAborted(Promise.all(stages), this.init.signal)
  }

  /** The request is the upload's last if the holding's `length` is given. */
  #nextRequest(slot: number, extents: Extent[], length?: number): StageRequest {
    const { base, writeId, bodyId, kind } = this.init
    const sequence = this.#sequences.get(slot) ?? 0
    this.#sequences.set(slot, sequence + 1)
    this.bytesSent.set(slot, (this.bytesSent.get(slot) ?? 0) + payloadBytes(extents))
    const [attempt, last] = [this.#attempt, length !== undefined]
    const growthBytes = sequence === 0 && !last ? this.init.growthBytes : undefined
    return { base, writeId, bodyId, kind, attempt, sequence, extents, last, length: length ?? 0, growthBytes }
  }

  /** The upload goes on meanwhile. A checkpoint counts only once every peer has flushed. */
  #checkpointIfDue(reached: Position & { tree: TreeSoFar }): void {
    const { checkpoints, peers, clock } = this.context
    const { base, writeId, bodyId, slots, from } = this.init
    const nowMs = clock.elapsed()
    const isFast = peers.least('batchBytes', 'upload', slots) >= FAST_LINE_BYTES
    if (!checkpoints || nowMs - this.#checkpointedMs < (isFast ? FAST_CHECKPOINT_MS : CHECKPOINT_MS)) return
    if (!slots.every((slot) => peers.offers(slot, 'checkpoint'))) return
    this.#checkpointedMs = Infinity
    const attempt = this.#attempt
    const save = () => {
      if (this.#isOver) return
      const spentMs = Math.round((from?.spentMs ?? 0) + clock.elapsed() - this.#startMs)
      const origin = { term: peers.init.term, baseWriteId: base.writeId, writeId, attempt, bodyId }
      this.hasAdvanced = true
      checkpoints.save(base.objectId, { ...origin, ...reached, spentMs })
    }
    const flushes = slots.map((slot) => peers.ask(slot, 'checkpoint', { writeId, attempt }))
    void Promise.all(flushes)
      .then(save, ignore)
      .then(() => {
        this.#checkpointedMs = nowMs
      })
  }
}

/**
 * Gives up an upload that has a checkpoint. A peer keeps a finished upload, which may have been proposed, unless
 * `upload.attempt` finished it.
 */
export function discardUpload(context: Context, objectId: string, upload: DiscardRequest): void {
  context.checkpoints?.remove(objectId)
  context.peers.poll('discard', upload).askAll()
}

/** Collects the symbols of several units into one batch. */
export function batchOf(
  parts: Iterable<{ offset: number; symbols: ReadonlyMap<number, Uint8Array> }>,
): SymbolBatch {
  const batch = new Map<number, Extent[]>()
  for (const { offset, symbols } of parts) {
    for (const [slot, bytes] of symbols) {
      if (bytes.length > 0) batch.set(slot, [...(batch.get(slot) ?? []), { offset, bytes }])
    }
  }
  return batch
}
