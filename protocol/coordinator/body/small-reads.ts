import type { ReadWriteCode } from '../../../codec/code.ts'
import type { Clock } from '../../environment.ts'
import { MAX_SMALL_READS, MIN_HEDGE_MS, MIN_PIECE_BYTES, UNCUT_PIECES } from '../../limits.ts'
import { RefusalReason, type SmallRead } from '../../schema/index.ts'
import { totalLength } from '../../wire/messages.ts'
import type { Quorum } from '../consensus/quorum.ts'
import type { Layout } from './layout.ts'

const PACE_KEPT_MS = 2000

interface SmallReadResult {
  /** What r peers' stored symbols decode to, if as many answered. Only its tag can tell whether it is right. */
  ciphertext?: Uint8Array
  /** The slots that answered. */
  answered: number[]
}

interface ReadBatch {
  reads: SmallRead[]
  bytes: number
  maxBytes: number
  decoded: Promise<{ columns?: Uint8Array[]; answered: number[] }>
}

/** Fetches the symbols of small objects that are read at the same moment in one message from each of r peers. */
export class SmallReads {
  #filling: ReadBatch | undefined
  /** How long a batch has lately taken, and when the last one ended. */
  #pace = { typicalMs: 0, atMs: 0 }

  constructor(
    private readonly peers: Quorum,
    private readonly code: ReadWriteCode,
    private readonly layout: Layout,
    private readonly clock: Clock,
  ) {}

  /** These requests cannot be cut into pieces, so on a slow line they suit only the smallest symbols. */
  suits(length: number, prefer: readonly number[]): boolean {
    const order = this.peers.preferring(prefer)
    if (!order.slice(0, this.code.r).every((slot) => this.peers.offers(slot, 'readSmall'))) return false
    return length <= UNCUT_PIECES * MIN_PIECE_BYTES || length <= this.#maxBytes(order)
  }

  /** `prefer` are the slots to ask first, if this begins a batch. Rejects if too many peers are away. */
  async at(smallRead: SmallRead, prefer: readonly number[]): Promise<SmallReadResult> {
    const batch = this.#withRoomFor(smallRead.length) ?? this.#begin(prefer)
    const start = batch.bytes
    batch.reads.push(smallRead)
    batch.bytes += smallRead.length
    const { columns, answered } = await batch.decoded
    const parts = columns?.map((column) => column.subarray(start, start + smallRead.length))
    return { ciphertext: parts && Buffer.concat(parts), answered }
  }

  #maxBytes(order: readonly number[]): number {
    const { peers, code, layout } = this
    return Math.min(
      layout.batchWidth,
      UNCUT_PIECES * peers.least('pieceBytes', 'download', order.slice(0, code.r)),
    )
  }

  #withRoomFor(length: number): ReadBatch | undefined {
    const batch = this.#filling
    const hasRoom = batch && batch.reads.length < MAX_SMALL_READS && batch.bytes + length <= batch.maxBytes
    return hasRoom ? batch : undefined
  }

  #begin(prefer: readonly number[]): ReadBatch {
    const order = this.peers.preferring(prefer)
    const reads: SmallRead[] = []
    const decoded = Promise.resolve().then(() => {
      if (this.#filling?.reads === reads) this.#filling = undefined
      return this.#fetch(reads, order)
    })
    this.#filling = { reads, bytes: 0, maxBytes: this.#maxBytes(order), decoded }
    return this.#filling
  }

  async #fetch(reads: SmallRead[], order: number[]) {
    const { peers, code, clock } = this
    const startMs = clock.elapsed()
    const poll = peers.poll('readSmall', { reads }, order)
    const typicalMs = startMs - this.#pace.atMs < PACE_KEPT_MS ? this.#pace.typicalMs : 0
    // Stop at the first refusal. That peer may still serve a normal read, while asking the others could mean a long
    // wait for a silent one.
    const isDeclined = () => [...poll.refusals.values()].some(({ reason }) => reason !== RefusalReason.AWAY)
    const isOver = (slots: number[]) => slots.length >= code.r || isDeclined()
    if (!(await poll.hedged(isOver, Math.max(MIN_HEDGE_MS, 3 * typicalMs))))
      throw peers.shortage(poll.refusals, 'read')
    const atMs = clock.elapsed()
    this.#pace = { typicalMs: typicalMs + (atMs - startMs - typicalMs) / 4, atMs }

    const length = totalLength(reads)
    const fitting = [...poll.answers].filter(([, { bytes }]) => bytes.length === length)
    const symbols = new Map(fitting.map(([slot, { bytes }]) => [slot, bytes]))
    return {
      columns: symbols.size >= code.r ? code.decode(symbols) : undefined,
      answered: [...symbols.keys()],
    }
  }
}
