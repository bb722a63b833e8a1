import type { Clock } from '../../../../protocol/environment.ts'
import { MAX_PAYLOAD_BYTES, MIN_PIECE_BYTES } from '../../../../protocol/limits.ts'
import type { Neighbours } from '../../../../protocol/neighbours.ts'
import { type ContentPart, type ContentRead, ContentView } from '../../../../protocol/schema/index.ts'
import { NO_BYTES } from '../../../../protocol/support/bytes.ts'
import { boundedCache } from '../../../../protocol/support/cache.ts'
import { Transfer } from '../../../../protocol/traffic/transfer.ts'
import { payloadBytes } from '../../../../protocol/wire/messages.ts'
import {
  DISTRUST_MS,
  MAX_READS,
  MAX_SUMMED_BYTES,
  MAX_WRONG_ANSWERS,
  MIN_TURN_BYTES,
  NEAR_READ_AHEAD_BYTES,
  READ_AHEAD_BYTES_PER_MS,
  READ_AHEAD_PIECES,
  SHARED_REQUESTS,
} from './limits.ts'
import { RateMeter } from './rate-meter.ts'
import { workFactorOf } from './views.ts'

const REMEMBERED_CONTENTS = 1024

export interface Pace {
  pieceBytes: number
  /** How much one download should have asked for at a time. */
  readAheadBytes: number
}

/** The reads that will go in one request. */
interface Gathered {
  reads: ContentRead[]
  resolvers: ((part: ContentPart | undefined) => void)[]
  bytes: number
  workBytes: number
}

/** One neighbour, as all downloads from it see it. It gathers their reads into requests, and times the answers. */
export class Holder {
  readonly #meter: RateMeter
  /** By transfer. Small files have none, and so share their requests. */
  readonly #gathered = new Map<Transfer | undefined, Gathered>()
  #sharedInFlight = 0
  /** By the content's hash. */
  readonly #wrongAnswers = boundedCache<{ count: number; lastMs: number }>(REMEMBERED_CONTENTS)

  constructor(
    readonly id: string,
    private readonly neighbours: Neighbours,
    private readonly clock: Clock,
  ) {
    this.#meter = new RateMeter(clock)
  }

  /** How fast large contents have lately come from it, in bytes a second. */
  get rate(): number | undefined {
    return this.#meter.rate
  }

  get rateAgeMs(): number {
    return this.#meter.ageMs
  }

  get pace(): Pace {
    const pace = this.neighbours.paceOf(this.id, 'download')
    const pieceBytes = Math.max(MIN_PIECE_BYTES, Math.min(pace.pieceBytes, MAX_PAYLOAD_BYTES))
    const usefulBytes = NEAR_READ_AHEAD_BYTES + READ_AHEAD_BYTES_PER_MS * pace.roundTripMs
    const readAheadBytes = Math.min(pace.batchBytes, READ_AHEAD_PIECES * pieceBytes, usefulBytes)
    return { pieceBytes, readAheadBytes }
  }

  noteWrong(hash: string): void {
    const count = (this.#wrongAnswers.get(hash)?.count ?? 0) + 1
    this.#wrongAnswers.set(hash, { count, lastMs: this.clock.elapsed() })
  }

  isTrustedWith(hash: string): boolean {
    const wrong = this.#wrongAnswers.get(hash)
    return !wrong || wrong.count < MAX_WRONG_ANSWERS || this.clock.elapsed() - wrong.lastMs > DISTRUST_MS
  }

  /** Gives undefined if the request failed. The read must fit in one request. */
  read(read: ContentRead, transfer: Transfer | undefined): Promise<ContentPart | undefined> {
    const workBytes = read.length * workFactorOf(read)
    const before = this.#gathered.get(transfer)
    const isFull =
      before &&
      (before.reads.length === MAX_READS ||
        before.bytes + read.length > this.pace.pieceBytes ||
        before.workBytes + workBytes > MAX_SUMMED_BYTES)
    if (isFull) this.#send(transfer)
    const gathered = this.#gathered.get(transfer) ?? this.#beginGathering(transfer)
    gathered.reads.push(read)
    gathered.bytes += read.length
    gathered.workBytes += workBytes
    return new Promise((resolve) => gathered.resolvers.push(resolve))
  }

  #beginGathering(transfer: Transfer | undefined): Gathered {
    const gathered: Gathered = { reads: [], resolvers: [], bytes: 0, workBytes: 0 }
    this.#gathered.set(transfer, gathered)
    queueMicrotask(() => {
      if (transfer || this.#sharedInFlight < SHARED_REQUESTS) this.#send(transfer)
    })
    return gathered
  }

  #send(transfer: Transfer | undefined): void {
    const gathered = this.#gathered.get(transfer)
    if (!gathered) return
    this.#gathered.delete(transfer)
    const { reads, resolvers } = gathered
    const sentMs = this.clock.elapsed()
    const settle = (parts: ContentPart[]) => {
      for (const [index, resolve] of resolvers.entries()) resolve(parts[index])
      if (transfer) return
      this.#sharedInFlight--
      this.#send(undefined)
    }
    if (!transfer) this.#sharedInFlight++
    // A small read shows the distance, and a list the holder's disk. Neither shows the link's rate.
    const isTimed = transfer && transfer.bytes >= MIN_TURN_BYTES && reads[0]?.view === ContentView.BYTES
    const ranked = transfer ?? new Transfer(Math.max(...reads.map(({ length }) => length)))
    this.neighbours.ask(this.id, 'content', { reads, rate: this.rate ?? 0 }, ranked).then(
      ({ parts }) => {
        if (isTimed) this.#meter.note(Math.min(payloadBytes(parts), gathered.bytes), sentMs)
        settle(parts.length === reads.length ? parts : reads.map(() => ({ bytes: NO_BYTES })))
      },
      () => settle([]),
    )
  }
}
