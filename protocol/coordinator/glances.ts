import type { ReadWriteCode } from '../../codec/code.ts'
import type { Clock } from '../environment.ts'
import { MAX_GLIMPSES, MIN_HEDGE_MS } from '../limits.ts'
import { totalLength } from '../messages.ts'
import { type Glimpse, RefusalReason } from '../schema/index.ts'
import type { Layout } from './layout.ts'
import type { Peers } from './peers.ts'

export interface Glanced {
  /** What r peers' stored symbols decode to, if as many answered. Only its tag can tell whether it is right. */
  ciphertext?: Uint8Array
  /** The slots that answered. */
  answered: number[]
}

interface Batch {
  glimpses: Glimpse[]
  bytes: number
  decoded: Promise<{ columns?: Uint8Array[]; answered: number[] }>
}

/** Fetches the symbols of small objects that are read at the same moment in one message from each of r peers. */
export class Glances {
  #filling: Batch | undefined
  /** How long a batch has lately taken. */
  #typicalMs = 0

  constructor(
    private readonly peers: Peers,
    private readonly code: ReadWriteCode,
    private readonly layout: Layout,
    private readonly clock: Clock,
  ) {}

  /** `prefer` are the slots to ask first, if this begins a batch. */
  async at(glimpse: Glimpse, prefer: readonly number[]): Promise<Glanced> {
    const batch = this.#withRoomFor(glimpse.length) ?? this.#begin(prefer)
    const start = batch.bytes
    batch.glimpses.push(glimpse)
    batch.bytes += glimpse.length
    const { columns, answered } = await batch.decoded
    const parts = columns?.map((column) => column.subarray(start, start + glimpse.length))
    return { ciphertext: parts && Buffer.concat(parts), answered }
  }

  #withRoomFor(length: number): Batch | undefined {
    const batch = this.#filling
    const hasRoom =
      batch && batch.glimpses.length < MAX_GLIMPSES && batch.bytes + length <= this.layout.batchWidth
    return hasRoom ? batch : undefined
  }

  #begin(prefer: readonly number[]): Batch {
    const glimpses: Glimpse[] = []
    const decoded = Promise.resolve().then(() => {
      if (this.#filling?.glimpses === glimpses) this.#filling = undefined
      return this.#fetch(glimpses, prefer)
    })
    this.#filling = { glimpses, bytes: 0, decoded }
    return this.#filling
  }

  async #fetch(glimpses: Glimpse[], prefer: readonly number[]) {
    const { peers, code, clock } = this
    const startMs = clock.elapsed()
    const poll = peers.poll('glance', { glimpses }, peers.preferring(prefer))
    const hedgeMs = Math.max(MIN_HEDGE_MS, 3 * this.#typicalMs)
    const isEnough = await poll.hedged((slots) => slots.length >= code.r, hedgeMs)
    // Asking again would only make the caller wait for the same silence twice.
    if (!isEnough && [...poll.refusals.values()].every(({ reason }) => reason === RefusalReason.AWAY))
      throw peers.shortage(poll.refusals, 'read')
    this.#typicalMs += (clock.elapsed() - startMs - this.#typicalMs) / 4

    const length = totalLength(glimpses)
    const fitting = [...poll.answers].filter(([, { bytes }]) => bytes.length === length)
    const symbols = new Map(fitting.map(([slot, { bytes }]) => [slot, bytes]))
    return {
      columns: symbols.size >= code.r ? code.decode(symbols) : undefined,
      answered: [...symbols.keys()],
    }
  }
}
