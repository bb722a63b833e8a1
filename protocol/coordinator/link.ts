import type { Clock, Network } from '../environment.ts'
import {
  MAX_REQUEST_TICKS,
  MAX_REQUESTS_OUTSTANDING,
  SILENT_TICKS,
  SILENT_TICKS_BULK,
  STALLED_TICKS,
  WATCHDOG_TICK_MS,
} from '../limits.ts'
import { type Answer, isBulk, type Kind, type Question } from '../messages.ts'
import { printable } from '../names.ts'
import { Refusal } from '../refusal.ts'
import { type Mark, RefusalReason, type Request, type Response } from '../schema/index.ts'
import { isId } from '../support/ids.ts'
import { ignore } from '../support/waiting.ts'

interface Outstanding {
  bulk: boolean
  term: number
  sentTick: number
  reject(refusal: Refusal): void
}

export interface LinkInit {
  storeId: string
  network: Network
  clock: Clock
  /** Brings this node and the member to the same configuration. Never rejects. */
  reconcile?: (link: Link) => Promise<void>
  /** Called for every answer that tells the member's epoch. */
  onEpoch?: (link: Link) => void
}

/**
 * Requests to one member, and the judgement that it is away. Deadlines go by progress, and count ticks
 * rather than read a clock, so that a pause of this process is not held against the member.
 */
export class Link {
  /** How far the member had got when it last answered. */
  mark: Mark | undefined
  /** False from a failure to reach it until it is next heard. */
  responsive = true
  /** Of its configuration, when it last said. */
  epoch = 0
  /** By the wall clock. */
  lastHeardMs: number | undefined
  /** It falls at once and rises slowly, so that it shows the distance and not the queues. */
  roundTripMs = Infinity

  readonly #outstanding = new Set<Outstanding>()
  #tick = 0
  #heardTick = 0
  #servedTick = 0
  /** Until then, its answers may be queued behind a large message of its own. */
  #bulkUntilTick = 0
  #cancelWatchdog: (() => void) | undefined
  #closed = false

  constructor(
    readonly member: { id: string; name: string },
    private readonly init: LinkInit,
  ) {}

  /** Always settles. Rejects with a `Refusal`, whose reason is AWAY if no response came. */
  ask<K extends Kind>(kind: K, question: Question<K>, term: number): Promise<Answer<K>> {
    const { reconcile } = this.init
    return this.#send(kind, question, term).catch(async (error: Refusal) => {
      const mayBeBehind =
        error.reason === RefusalReason.OTHER_EPOCH || error.reason === RefusalReason.NOT_ALLOWED
      if (!mayBeBehind || !reconcile || kind === 'configure') throw error
      await reconcile(this)
      return this.#send(kind, question, term)
    })
  }

  #send<K extends Kind>(kind: K, question: Question<K>, term: number): Promise<Answer<K>> {
    const { storeId, network, clock } = this.init
    if (this.#closed) return Promise.reject(away())
    if (this.#outstanding.size >= MAX_REQUESTS_OUTSTANDING) {
      return Promise.reject(new Refusal(RefusalReason.BUSY, 'too many requests wait for it'))
    }
    const request: Request = { id: 0, storeId, epoch: term, mark: this.mark, [kind]: question }

    return new Promise((resolve, reject) => {
      if (this.#outstanding.size === 0) this.#heardTick = this.#servedTick = this.#tick
      const outstanding = { bulk: isBulk(request), term, sentTick: this.#tick, reject }
      this.#outstanding.add(outstanding)
      this.#cancelWatchdog ??= clock.after(WATCHDOG_TICK_MS, () => this.#watch())

      // These wait for no disk.
      const sentMs = kind === 'ping' || kind === 'read' ? clock.elapsed() : undefined
      network.request(this.member.id, request).then(
        (response) => {
          this.#outstanding.delete(outstanding)
          if (sentMs !== undefined)
            this.roundTripMs = Math.min(clock.elapsed() - sentMs, 2 * this.roundTripMs + 1)
          this.#heard(kind, response)
          const answer = response[kind]
          if (answer && !response.refusal) resolve(answer as Answer<K>)
          else reject(refusalIn(response))
        },
        () => {
          if (this.#outstanding.delete(outstanding)) this.responsive = false
          reject(away())
        },
      )
    })
  }

  /** Its requests count too: on a slow uplink, its answers queue behind its own upload. */
  noteAlive(): void {
    this.responsive = true
    this.#heardTick = this.#tick
    this.lastHeardMs = this.init.clock.now()
  }

  /** Part of a large message has arrived, at either end. */
  noteProgress(): void {
    this.noteAlive()
    this.#servedTick = this.#tick
    this.#bulkUntilTick = this.#tick + SILENT_TICKS_BULK
  }

  close(): void {
    this.#closed = true
    this.#cancelWatchdog?.()
    this.#giveUp()
  }

  #heard(kind: Kind, { mark, refusal, epoch }: Response): void {
    this.noteAlive()
    if (epoch > 0) {
      this.epoch = epoch
      this.init.onEpoch?.(this)
    }
    if (kind !== 'ping' && kind !== 'configure') this.#servedTick = this.#tick
    // After any other refusal, the peer may not have checked the old mark.
    if (!mark || !isId(mark.runId) || (refusal && refusal.reason !== RefusalReason.REBUILDING)) return
    if (mark.runId !== this.mark?.runId || mark.changes > this.mark.changes) this.mark = mark
  }

  #watch(): void {
    this.#cancelWatchdog = undefined
    const [oldest] = this.#outstanding
    if (!oldest) return
    const tick = ++this.#tick
    const isBehindBulk = tick <= this.#bulkUntilTick || [...this.#outstanding].some(({ bulk }) => bulk)
    const silentLimit = isBehindBulk ? SILENT_TICKS_BULK : SILENT_TICKS
    if (
      tick - this.#heardTick > silentLimit ||
      tick - Math.max(this.#servedTick, oldest.sentTick) > STALLED_TICKS ||
      tick - oldest.sentTick > MAX_REQUEST_TICKS
    ) {
      this.#giveUp()
      this.init.network.disconnect(this.member.id)
      return
    }
    if (tick - this.#heardTick > 2) this.responsive = false
    if (tick - this.#heardTick > 1) this.#send('ping', {}, oldest.term).catch(ignore)
    this.#cancelWatchdog ??= this.init.clock.after(WATCHDOG_TICK_MS, () => this.#watch())
  }

  #giveUp(): void {
    this.responsive = false
    for (const { reject } of this.#outstanding) reject(away())
    this.#outstanding.clear()
  }
}

function away(): Refusal {
  return new Refusal(RefusalReason.AWAY, 'away')
}

function refusalIn({ refusal }: Response): Refusal {
  const detail = printable(refusal?.detail.slice(0, 200) ?? 'it sent the wrong kind of answer')
  return new Refusal(refusal?.reason ?? RefusalReason.FAILED, detail)
}
