import type { Clock } from '../../../../protocol/environment.ts'
import { MAX_PAYLOAD_BYTES } from '../../../../protocol/limits.ts'
import { Notifier } from '../../../../protocol/support/notifier.ts'
import { Transfer } from '../../../../protocol/traffic/transfer.ts'
import { StaleError } from '../../errors.ts'
import { BLOCK_BYTES, type Span } from '../../state/blocks.ts'
import type { Holder, Pace } from './holder.ts'
import { FAST_RATE, MAX_SUMMED_BYTES, MIN_POLL_MS, MIN_TURN_BYTES, MUCH_FASTER, RETIME_MS } from './limits.ts'
import { PlaceInLine } from './place-in-line.ts'
import { BYTES, SUM_BYTES, type View, workFactorOf } from './views.ts'

/** A read of up to this many pieces goes whole, since the pace changes a little all the time. */
const UNCUT_PIECES = 1.5
/** Another holder must be this much better than the present one, so that a download does not flit between equals. */
const LOYALTY = 1.5
const NO_PACE: Pace = { pieceBytes: 0, readAheadBytes: 0 }

export interface RemoteContentInit {
  hash: string
  size: number
  clock: Clock
  /** Those that offer the content now. */
  holders(): Holder[]
  authorId: string | undefined
}

export interface Received {
  bytes: Uint8Array
  from: Holder[]
}

/** One content, as its holders have it. Each read goes to the best of them, and to the next if that one fails. */
export class RemoteContent {
  readonly #places = new Map<Holder, PlaceInLine>()
  readonly #dropped = new Set<Holder>()
  readonly #answers = new Notifier()
  #pause: Promise<void> | undefined
  /** Absent for a small file, whose reads go with those of others. */
  #transfer: Transfer | undefined
  #present: PlaceInLine | undefined
  /** It is asked for everything, to find out who gave wrong bytes. */
  #suspect: Holder | undefined
  #waitsForTurns = false
  #unaskedBytes = 0
  #isClosed = false

  constructor(private readonly init: RemoteContentInit) {
    // Until `expect`, it reads only lists, which are small and should pass other files' bulk.
    if (init.size > BLOCK_BYTES) this.#transfer = new Transfer(BLOCK_BYTES)
  }

  /** Of the holder that would be asked now. */
  get pace(): Pace {
    return this.#ranked()[0]?.holder.pace ?? NO_PACE
  }

  /** Likewise, in bytes a second. */
  get rate(): number {
    return this.#ranked()[0]?.holder.rate ?? FAST_RATE
  }

  /** Says how much of the content will be read. */
  expect(bytes: number): void {
    this.#unaskedBytes = bytes
    this.#waitsForTurns = bytes >= MIN_TURN_BYTES
    if (this.#transfer) this.#transfer.bytes = bytes
  }

  /** Gives exactly that span, unchecked. Throws `StaleError` once no holder is left. */
  async read(view: View, span: Span): Promise<Received> {
    for (;;) {
      const place = this.#choose()
      if (!place) {
        await this.#untilNews()
        continue
      }
      const limit = Math.min(MAX_PAYLOAD_BYTES, MAX_SUMMED_BYTES / workFactorOf(view))
      const pieceBytes = Math.min(place.holder.pace.pieceBytes, limit)
      if (span.length > Math.min(UNCUT_PIECES * pieceBytes, limit))
        return this.#readInPieces(view, span, pieceBytes)
      const bytes = await this.#ask(place, view, span)
      if (bytes) return { bytes, from: [place.holder] }
    }
  }

  /** What these holders gave was wrong. If they are several, the next try shows which of them is at fault. */
  blame([holder, ...others]: Holder[]): void {
    if (!holder || this.#dropped.has(holder)) return
    if (others.length > 0) this.#suspect = holder
    else {
      holder.noteWrong(this.init.hash)
      this.#drop(holder)
    }
  }

  close(): void {
    this.#isClosed = true
    if (this.#transfer) this.#transfer.isOver = true
    for (const place of this.#places.values()) place.endSample()
    this.#answers.notify()
  }

  async #readInPieces(view: View, { offset, length }: Span, pieceBytes: number): Promise<Received> {
    const step = SUM_BYTES * Math.floor(pieceBytes / SUM_BYTES)
    const reads: Promise<Received>[] = []
    for (let at = 0; at < length; at += step)
      reads.push(this.read(view, { offset: offset + at, length: Math.min(step, length - at) }))
    return concatenated(await Promise.all(reads))
  }

  /** Gives undefined if the read must be tried again. */
  async #ask(place: PlaceInLine, view: View, { offset, length }: Span): Promise<Uint8Array | undefined> {
    const { hash, size } = this.init
    const { holder, sample } = place
    const transfer = sample ?? this.#transfer
    const contentBytes = view === BYTES ? length : 0
    const isTurn = contentBytes > 0 && this.#waitsForTurns && !sample
    const isFirst = !sample && (place.isBusy || (isTurn && !place.hasTurn))
    this.#unaskedBytes -= contentBytes
    this.#present = place
    if (isFirst) place.isAsking = true
    const leftBytes = isTurn ? Math.max(0, this.#unaskedBytes) : undefined
    const part = await holder.read({ hash, size, ...view, offset, length, leftBytes }, transfer)
    if (isFirst) {
      place.isAsking = false
      this.#answers.notify()
    }
    if (part?.bytes.length === length) {
      if (!sample) place.noteServed(isTurn)
      return part.bytes
    }
    this.#unaskedBytes += contentBytes
    if (this.#isClosed || (!part && transfer?.isOver)) return undefined
    const mayBeBusy = (isTurn || view !== BYTES) && !place.hasWaitedTooLong
    if (part?.busyRate === undefined || !mayBeBusy) this.#drop(holder)
    else place.noteBusy(part.busyRate, this.#transfer?.bytes ?? size)
    return undefined
  }

  #drop(holder: Holder): void {
    if (this.#dropped.has(holder)) return
    this.#dropped.add(holder)
    this.#places.get(holder)?.endSample()
    // The reads that still wait in the scheduler come back, and go to another holder.
    if (this.#transfer) {
      this.#transfer.isOver = true
      this.#transfer = new Transfer(this.#transfer.bytes)
    }
    this.#answers.notify()
  }

  /** While the best holder makes it wait, a download uses another, but never falls back on the author. */
  #choose(): PlaceInLine | undefined {
    const [best, ...others] = this.#ranked()
    if (!best) throw new StaleError('no member in reach can give its content')
    if (best.mayAsk) return best
    return best.isBusy ? others.find(({ mayAsk, isAuthor }) => mayAsk && !isAuthor) : undefined
  }

  #ranked(): PlaceInLine[] {
    const offering = this.#isClosed ? [] : this.init.holders()
    const left = offering.filter(
      (holder) => !this.#dropped.has(holder) && holder.isTrustedWith(this.init.hash),
    )
    const asked = this.#suspect && left.includes(this.#suspect) ? [this.#suspect] : left
    return asked.map((holder) => this.#placeAt(holder)).sort((a, b) => this.#meritOf(b) - this.#meritOf(a))
  }

  /** The author's uplink is spared unless it is much faster. A holder that has not been timed gets its chance. */
  #meritOf(place: PlaceInLine): number {
    const { rate: timed = FAST_RATE, rateAgeMs } = place.holder
    // Its rate may have been taken while another holder's answers filled the line.
    const isDoubted = rateAgeMs > RETIME_MS && 2 * timed > (this.#present?.holder.rate ?? Infinity)
    const rate = isDoubted ? FAST_RATE : Math.min(timed, FAST_RATE)
    const loyalty = place === this.#present && !place.isBusy ? LOYALTY : 1
    return (rate * loyalty) / (place.isAuthor ? MUCH_FASTER : 1) / (place.isBusy ? 2 : 1)
  }

  #placeAt(holder: Holder): PlaceInLine {
    let place = this.#places.get(holder)
    if (!place) {
      place = new PlaceInLine(holder, holder.id === this.init.authorId, this.init.clock)
      this.#places.set(holder, place)
    }
    return place
  }

  /** All waiting reads share one timer. */
  #untilNews(): Promise<void> {
    this.#pause ??= this.#answers.after(this.#answers.count, this.init.clock, MIN_POLL_MS).then(() => {
      this.#pause = undefined
    })
    return this.#pause
  }
}

export function concatenated(parts: Received[]): Received {
  const from = new Set(parts.flatMap((part) => part.from))
  return { bytes: Buffer.concat(parts.map(({ bytes }) => bytes)), from: [...from] }
}
