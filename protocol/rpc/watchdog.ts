import type { Clock } from '../environment.ts'
import {
  MAX_REQUEST_TICKS,
  SILENT_TICKS,
  SILENT_TICKS_BULK,
  STALLED_TICKS,
  WATCHDOG_TICK_MS,
} from '../limits.ts'
import { BULK } from '../wire/messages.ts'
import type { Call } from './call.ts'

/**
 * Judges whether one member is away, while it owes answers. It counts timer ticks and reads no clock, so that a
 * laptop that wakes from sleep does not blame the member for the gap.
 */
export class Watchdog {
  #tick = 0
  /** When anything last came from the member, and when it last did more than answer a ping. */
  #heardTick = 0
  #servedTick = 0
  /** Until then, the member's answers may be queued behind a large message. */
  #bulkUntilTick = 0
  #cancel: (() => void) | undefined

  constructor(
    private readonly clock: Clock,
    private readonly outstanding: ReadonlySet<Call>,
    private readonly listener: { onSilent(ticks: number): void; onAway(): void },
  ) {}

  /** Call just before the request joins `outstanding`. */
  noteSent(call: Call): void {
    if (this.outstanding.size === 0) this.#heardTick = this.#servedTick = this.#tick
    call.sentTick = this.#tick
    this.#tickLater()
  }

  noteHeard(): void {
    this.#heardTick = this.#tick
  }

  noteServed({ isBulk = false } = {}): void {
    this.#servedTick = this.#tick
    if (isBulk) this.#bulkUntilTick = this.#tick + SILENT_TICKS_BULK
  }

  stop(): void {
    this.#cancel?.()
  }

  #tickLater(): void {
    this.#cancel ??= this.clock.after(WATCHDOG_TICK_MS, () => this.#check())
  }

  #check(): void {
    this.#cancel = undefined
    const [oldest] = this.outstanding
    if (!oldest) return
    const tick = ++this.#tick
    const silentTicks = tick - this.#heardTick
    const isBehindBulk = tick <= this.#bulkUntilTick || [...this.outstanding].some(({ kind }) => BULK[kind])
    if (
      silentTicks > (isBehindBulk ? SILENT_TICKS_BULK : SILENT_TICKS) ||
      tick - Math.max(this.#servedTick, oldest.sentTick) > STALLED_TICKS ||
      tick - oldest.sentTick > MAX_REQUEST_TICKS
    ) {
      this.listener.onAway()
      return
    }
    if (silentTicks > 1) this.listener.onSilent(silentTicks)
    this.#tickLater()
  }
}
