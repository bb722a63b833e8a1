import type { Clock, Network } from '../environment.ts'
import {
  MAX_REQUEST_TICKS,
  MAX_REQUESTS_OUTSTANDING,
  SILENT_TICKS,
  SILENT_TICKS_BULK,
  SLOW_PEER_WAIT_MS,
  STALLED_TICKS,
  WATCHDOG_TICK_MS,
} from '../limits.ts'
import { type Answer, isBulk, type Kind, type Question } from '../messages.ts'
import { printable } from '../names.ts'
import { Refusal } from '../refusal.ts'
import { type Mark, RefusalReason, type Request, type Response } from '../schema/index.ts'
import { isId } from '../support/ids.ts'
import { ignore } from '../support/waiting.ts'
import { costOf, type Direction, directionOf } from '../traffic/costs.ts'
import type { Job } from '../traffic/flow.ts'
import { Path } from '../traffic/path.ts'
import type { Scheduler } from '../traffic/scheduler.ts'
import { Transfer } from '../traffic/transfer.ts'
import type { Pieces } from './pieces.ts'

/** These never wait for the scheduler: they are tiny or rare, and others depend on them. */
const UNSCHEDULED: ReadonlySet<Kind> = new Set(['ping', 'nudge', 'configure'])
const PAGED: ReadonlySet<Kind> = new Set(['list', 'feed', 'history'])
/** A rest up to this share of a piece goes with it. */
const PIECE_SLACK = 0.25

interface Outstanding {
  bulk: boolean
  sentTick: number
  reject(refusal: Refusal): void
  /** Tells the scheduler that it is no longer in flight. */
  end?: () => void
}

export interface LinkInit {
  storeId: string
  network: Network
  clock: Clock
  /** Absent where no network lies between, as for a member's link to itself. */
  scheduler?: Scheduler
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
  readonly #path = new Path(() => this.#ping())
  /** The newest in which anything was asked. */
  #term = 0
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
  ask<K extends Kind>(kind: K, question: Question<K>, term: number, transfer?: Transfer): Promise<Answer<K>> {
    const send = () => this.#sendInTurn(kind, question, term, transfer)
    return this.#orReconciled(kind, send(), send)
  }

  /** Like `ask`, for bulk that goes in as many requests as the link needs. Gives their answers in order. */
  askInPieces<K extends 'stage' | 'symbol'>(
    kind: K,
    pieces: Pieces<Question<K>>,
    term: number,
    transfer: Transfer,
  ): Promise<Answer<K>[]> {
    return new Promise((resolve, reject) => {
      const answers: Promise<Answer<K>>[] = []
      let hasFailed = false
      const fail = (refusal: Refusal) => {
        hasFailed = true
        reject(refusal)
      }
      const leftBytes = () => (hasFailed ? 0 : pieces.leftBytes())
      const sendNext = (pieceBytes: number) => {
        const left = leftBytes()
        if (left > 0) {
          const question = pieces.cut(left <= pieceBytes * (1 + PIECE_SLACK) ? left : pieceBytes)
          const again = () => this.#sendInTurn(kind, question, term, transfer)
          const answer = this.#orReconciled(kind, this.#send(kind, question, term), again)
          answer.catch(fail)
          answers.push(answer)
        }
        if (leftBytes() > 0) return true
        Promise.all(answers).then(resolve, fail)
        return false
      }
      const direction = kind === 'stage' ? 'upload' : 'download'
      this.#submit({ leftBytes, isDivisible: true, sendNext, fail }, { direction, transfer })
    })
  }

  /** The most bulk that should go in one request. */
  pieceBytes(direction: Direction): number {
    return this.init.scheduler?.pieceBytes(this.#path, direction) ?? Infinity
  }

  /** The most that a transfer should take on at a time. */
  batchBytes(direction: Direction): number {
    return this.init.scheduler?.batchBytes(direction) ?? Infinity
  }

  /** Whether it is worth asking another member in its place. */
  get isLate(): boolean {
    return this.init.scheduler?.isLate(this.#path) ?? true
  }

  isSlow(direction: Direction): boolean {
    return this.init.scheduler?.isSlow(this.#path, direction) ?? false
  }

  /** Whether its own slow line would keep an upload of so many more bytes waiting for too long. */
  wouldHoldUp(bytes: number): boolean {
    return this.#path.upload.holdUpMs(bytes, this.init.clock.elapsed()) > SLOW_PEER_WAIT_MS
  }

  #orReconciled<T>(kind: Kind, sent: Promise<T>, sendAgain: () => Promise<T>): Promise<T> {
    const { reconcile } = this.init
    return sent.catch(async (error: Refusal) => {
      const mayBeBehind =
        error.reason === RefusalReason.OTHER_EPOCH || error.reason === RefusalReason.NOT_ALLOWED
      if (!mayBeBehind || !reconcile || kind === 'configure') throw error
      await reconcile(this)
      return sendAgain()
    })
  }

  #sendInTurn<K extends Kind>(kind: K, question: Question<K>, term: number, transfer?: Transfer) {
    const { scheduler } = this.init
    if (!scheduler || UNSCHEDULED.has(kind)) return this.#send(kind, question, term)
    const request = this.#requestOf(kind, question, term)
    const direction = directionOf(request)
    const bytes = direction ? costOf(request)[direction] : 0
    return new Promise<Answer<K>>((resolve, fail) => {
      const sendNext = () => {
        const sized = PAGED.has(kind) ? { ...question, pageBytes: scheduler.pageBytes(this.#path) } : question
        this.#send(kind, sized, term).then(resolve, fail)
        return false
      }
      this.#submit(
        { leftBytes: () => bytes, isDivisible: false, sendNext, fail },
        direction && { direction, transfer: transfer ?? new Transfer(bytes) },
      )
    })
  }

  #submit(job: Job, bulk?: { direction: Direction; transfer: Transfer }): void {
    const { scheduler } = this.init
    if (this.#closed) job.fail(away())
    else if (this.#outstanding.size + this.#path.waitingJobs >= MAX_REQUESTS_OUTSTANDING) job.fail(tooMany())
    else if (scheduler) scheduler.submit(this.#path, job, bulk)
    else job.sendNext(Infinity)
  }

  #requestOf<K extends Kind>(kind: K, question: Question<K>, term: number): Request {
    return { id: 0, storeId: this.init.storeId, epoch: term, mark: this.mark, [kind]: question }
  }

  /** The watchdog counts from here, so the time in this node's own queue is never held against the member. */
  #send<K extends Kind>(kind: K, question: Question<K>, term: number): Promise<Answer<K>> {
    const { network, clock, scheduler } = this.init
    if (this.#closed) return Promise.reject(away())
    if (this.#outstanding.size >= MAX_REQUESTS_OUTSTANDING) return Promise.reject(tooMany())
    const request = this.#requestOf(kind, question, term)
    this.#term = Math.max(this.#term, term)

    return new Promise((resolve, reject) => {
      if (this.#outstanding.size === 0) this.#heardTick = this.#servedTick = this.#tick
      // The door may lead over another connection, and its answers tell no times.
      const end = kind === 'configure' ? undefined : scheduler?.begin(this.#path, request)
      const outstanding = { bulk: isBulk(request), sentTick: this.#tick, reject, end }
      this.#outstanding.add(outstanding)
      this.#cancelWatchdog ??= clock.after(WATCHDOG_TICK_MS, () => this.#watch())

      // These wait for no disk.
      const sentMs = kind === 'ping' || kind === 'read' ? clock.elapsed() : undefined
      network.request(this.member.id, request).then(
        (response) => {
          const wasAwaited = this.#outstanding.delete(outstanding)
          if (sentMs !== undefined)
            this.roundTripMs = Math.min(clock.elapsed() - sentMs, 2 * this.roundTripMs + 1)
          this.#heard(kind, response)
          const answer = response[kind]
          if (answer && !response.refusal) resolve(answer as Answer<K>)
          else reject(refusalIn(response))
          if (wasAwaited) end?.(response)
        },
        () => {
          reject(away())
          if (!this.#outstanding.delete(outstanding)) return
          this.responsive = false
          end?.()
        },
      )
    })
  }

  #ping(): void {
    this.#send('ping', {}, this.#term).catch(ignore)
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
    this.#path.owingSinceMs = this.init.clock.elapsed()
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
    if (tick - this.#heardTick > 1) this.#ping()
    this.#cancelWatchdog ??= this.init.clock.after(WATCHDOG_TICK_MS, () => this.#watch())
  }

  #giveUp(): void {
    this.responsive = false
    const outstanding = [...this.#outstanding]
    this.#outstanding.clear()
    // First, or the room that the others leave would go to these.
    this.init.scheduler?.failWaiting(this.#path, away())
    for (const { reject, end } of outstanding) {
      reject(away())
      end?.()
    }
  }
}

function away(): Refusal {
  return new Refusal(RefusalReason.AWAY, 'away')
}

function tooMany(): Refusal {
  return new Refusal(RefusalReason.BUSY, 'too many requests wait for it')
}

function refusalIn({ refusal }: Response): Refusal {
  const detail = printable(refusal?.detail.slice(0, 200) ?? 'it sent the wrong kind of answer')
  return new Refusal(refusal?.reason ?? RefusalReason.FAILED, detail)
}
