import type { Clock } from '../../../../protocol/environment.ts'
import { boundedCache } from '../../../../protocol/support/cache.ts'
import {
  AHEAD_SHARE,
  FAST_RATE,
  GRACE_MS,
  HEAD_START_MS,
  IDLE_TURN_MS,
  MAX_TURNS,
  MIN_TURN_BYTES,
  MUCH_FASTER,
  SHORT_TURN_MS,
} from './limits.ts'

interface Turn {
  readerId: string
  leftBytes: number
  askedMs: number
}

/**
 * Has a holder give each large content to one reader at a time, so that a slow uplink carries it once: the others then
 * get it from that reader. It goes by the rates that the readers report. A false one can only cost time.
 */
export class Turns {
  /** By the content's hash. */
  readonly #turns = boundedCache<Turn>(MAX_TURNS)
  /** Those that were served within the last `GRACE_MS`. */
  readonly #readers = new Map<string, { rate: number; servedMs: number }>()
  /** The read that ended the last rest. */
  #first = { readerId: '', hash: '', sinceMs: -Infinity }

  constructor(private readonly clock: Clock) {}

  /** Gives undefined if the reader may read now. Otherwise gives the `busyRate` to answer with. */
  claim(hash: string, reader: { id: string; rate: number }, leftBytes: number): number | undefined {
    const nowMs = this.clock.elapsed()
    let othersRate = 0
    for (const [id, { rate, servedMs }] of this.#readers) {
      if (nowMs - servedMs > GRACE_MS) this.#readers.delete(id)
      else if (id !== reader.id) othersRate += rate
    }
    if (this.#readers.size === 0) this.#first = { readerId: reader.id, hash, sinceMs: nowMs }
    const turn = this.#turns.get(hash)
    const ownerRate = (turn && this.#readers.get(turn.readerId)?.rate) ?? 0
    // After an interruption, the reader that has most of the content should be the one to finish it.
    const isAhead = turn && leftBytes + MIN_TURN_BYTES < turn.leftBytes * AHEAD_SHARE
    const takesOver = isAhead && (reader.rate === 0 || MUCH_FASTER * reader.rate > ownerRate)
    const mayWait = reader.rate + othersRate < FAST_RATE && !takesOver
    if (mayWait && this.#hasOtherHeadStart(reader.id, nowMs)) return 0
    if (mayWait && turn && turn.readerId !== reader.id && this.#lasts(turn, nowMs)) {
      if (ownerRate === 0 || (1000 * turn.leftBytes) / ownerRate < SHORT_TURN_MS) return 0
      // If this uplink were the limit, nobody could be much faster than all the others together.
      if (reader.rate < MUCH_FASTER * othersRate) return othersRate
    }
    if (takesOver && this.#first.hash === hash) this.#first.readerId = reader.id
    this.#turns.set(hash, { readerId: reader.id, leftBytes, askedMs: nowMs })
    this.#readers.set(reader.id, { rate: reader.rate, servedMs: nowMs })
    return undefined
  }

  /** If all began at once, each on another file, the first of those would take several times as long to arrive. */
  #hasOtherHeadStart(readerId: string, nowMs: number): boolean {
    const first = this.#first
    const isUnfinished = (this.#turns.peek(first.hash)?.leftBytes ?? 0) > 0
    return first.readerId !== readerId && isUnfinished && nowMs - first.sinceMs < HEAD_START_MS
  }

  /** A reader fetches its files one after the other, so a turn that it does not use yet is not abandoned. */
  #lasts({ readerId, leftBytes, askedMs }: Turn, nowMs: number): boolean {
    return this.#readers.has(readerId) && nowMs - askedMs <= (leftBytes > 0 ? IDLE_TURN_MS : GRACE_MS)
  }
}
