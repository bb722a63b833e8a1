import type { Clock } from '../../../../protocol/environment.ts'
import type { Offer } from '../../../../protocol/schema/index.ts'
import { contentBytesOf, keyOf } from './format.ts'
import { MAX_REFUSED_MS, MAX_REPEAT_MS, MIN_REPEAT_MS, REPEAT_BYTES_PER_MS } from './limits.ts'

interface Pause {
  ms: number
  untilMs: number
}

/** Keeps a file that changes all the time, and a holder that refuses or loses parcels, from causing one upload after another. */
export class Pauses {
  /** By holder and name: the edit that was last left there. */
  readonly #names = new Map<string, Pause & { key: string }>()
  /** By holder: it is offered no parcel of this size or more. */
  readonly #holders = new Map<string, Pause & { bytes: number }>()

  constructor(private readonly clock: Clock) {}

  /** When that holder may be given that edit, by `clock.elapsed()`. */
  untilMs(holderId: string, offer: Offer): number {
    return this.#names.get(`${holderId}/${offer.name}`)?.untilMs ?? -Infinity
  }

  refusesUntilMs(holderId: string, contentBytes: number): number {
    const pause = this.#holders.get(holderId)
    return pause && contentBytes >= pause.bytes ? pause.untilMs : -Infinity
  }

  /** Call also if the file changed before all of it had gone. `sentBytes` are of its whole parcel. */
  noteSent(holderId: string, offer: Offer, sentBytes: number): void {
    const [id, key] = [`${holderId}/${offer.name}`, keyOf(offer)]
    const last = this.#names.get(id)
    const ms = Math.min(
      last ? 2 * last.ms : MIN_REPEAT_MS,
      last?.key === key ? MAX_REFUSED_MS : MAX_REPEAT_MS,
    )
    const untilMs =
      this.clock.elapsed() + Math.max(ms, Math.min(sentBytes, contentBytesOf(offer)) / REPEAT_BYTES_PER_MS)
    this.#names.set(id, { key, ms, untilMs })
  }

  noteRefused(holderId: string, contentBytes: number): void {
    const last = this.#holders.get(holderId)
    const ms = Math.min(last ? 2 * last.ms : MIN_REPEAT_MS, MAX_REFUSED_MS)
    this.#holders.set(holderId, { bytes: contentBytes, ms, untilMs: this.clock.elapsed() + ms })
  }

  /** A pause that has been over for a while starts from the shortest again. */
  forgetOld(): void {
    const nowMs = this.clock.elapsed()
    for (const pauses of [this.#names, this.#holders])
      for (const [id, { ms, untilMs }] of pauses)
        if (nowMs > untilMs + Math.max(ms, MAX_REPEAT_MS)) pauses.delete(id)
  }
}
