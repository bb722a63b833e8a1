import type { Clock, Network } from '../environment.ts'
import { MAX_REQUESTS_OUTSTANDING, SLOW_PEER_WAIT_MS } from '../limits.ts'
import { printable } from '../names.ts'
import { type Mark, RefusalReason, type Request, type Response } from '../schema/index.ts'
import { isId } from '../support/ids.ts'
import { ignore } from '../support/waiting.ts'
import type { SendJob } from '../traffic/flow.ts'
import { Path } from '../traffic/path.ts'
import type { Scheduler } from '../traffic/scheduler.ts'
import { Transfer } from '../traffic/transfer.ts'
import { CAPABILITIES, type Greeting } from '../wire/greeting.ts'
import type { Answer, Direction, Kind, Question } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'
import { Call } from './call.ts'
import type { Incarnations } from './incarnations.ts'
import type { Pieces } from './pieces.ts'
import { Watchdog } from './watchdog.ts'

/** These never wait for the scheduler: they are tiny or rare, and others depend on them. */
const UNSCHEDULED: ReadonlySet<Kind> = new Set(['ping', 'nudge', 'configure'])
const PAGED: ReadonlySet<Kind> = new Set(['list', 'feed', 'history', 'offers', 'listParcels'])
/** A remainder of up to this share of a piece is sent with that piece, not by itself. */
const PIECE_SLACK = 0.25

interface LinkInit {
  storeId: string
  network: Network
  clock: Clock
  /** Absent where no network lies between, as for a member's link to itself. */
  scheduler?: Scheduler
  incarnations?: Incarnations
  /** Brings this node and the member to the same configuration. Never rejects. */
  reconcile?: (link: Link) => Promise<void>
  /** Called for every answer that tells the member's epoch. */
  onEpoch?: (link: Link) => void
}

/** Sends requests to one member through the scheduler, and fails them when its watchdog finds the member away. */
export class Link {
  /** How far the member had got when it last answered. */
  mark: Mark | undefined
  /** False from a failure to reach it until it is next heard. */
  responsive = true
  /** The epoch of the member's configuration, as of its last answer. */
  epoch = 0
  /** From its latest `hello`. Absent until one has come. */
  greeting: Greeting | undefined
  /** By the wall clock. */
  lastHeardMs: number | undefined
  /** It falls at once and rises slowly, so that it shows the distance and not the queues. */
  roundTripMs = Infinity

  readonly #outstanding = new Set<Call>()
  readonly #path = new Path(() => this.#ping())
  readonly #watchdog: Watchdog
  /** The newest term in which anything was asked. The link's own pings use it. */
  #term = 0
  #closed = false

  constructor(
    readonly member: { id: string; name: string },
    private readonly init: LinkInit,
  ) {
    this.#watchdog = new Watchdog(init.clock, this.#outstanding, {
      onSilent: (ticks) => {
        if (ticks > 2) this.responsive = false
        this.#ping()
      },
      onAway: () => {
        this.#giveUp()
        init.network.disconnect(member.id)
      },
    })
  }

  /** Whether the member has said that it answers this optional kind of request. */
  offers(kind: Kind): boolean {
    return this.greeting?.capabilities.has(kind) ?? false
  }

  /** Always settles. Rejects with a `Refusal`, whose reason is AWAY if no response came. */
  ask<K extends Kind>(kind: K, question: Question<K>, term: number, transfer?: Transfer): Promise<Answer<K>> {
    if (this.greeting && CAPABILITIES.includes(kind) && !this.offers(kind))
      return Promise.reject(
        new Refusal(RefusalReason.FAILED, `its release, ${this.greeting.release}, is too old`),
      )
    return new Promise((resolve, reject) =>
      this.#sendInTurn(new Call(kind, question, term, transfer, resolve, reject)),
    )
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
          const answer = new Promise<Answer<K>>((...settle) =>
            this.#send(new Call(kind, question, term, transfer, ...settle)),
          )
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
    return this.#path[direction].isSlow(this.init.clock.elapsed())
  }

  /** Whether its own slow line would keep an upload of so many more bytes waiting for too long. */
  wouldHoldUp(bytes: number): boolean {
    return this.#path.upload.holdUpMs(bytes, this.init.clock.elapsed()) > SLOW_PEER_WAIT_MS
  }

  #sendInTurn<K extends Kind>(call: Call<K>): void {
    const { scheduler } = this.init
    const { kind, cost, transfer, reject: fail } = call
    if (!scheduler || UNSCHEDULED.has(kind) || scheduler.isClear(this.#path)) {
      this.#send(call)
      return
    }
    const bytes = cost.bulk ? cost[cost.bulk] : 0
    const sendNext = () => {
      if (transfer?.isOver) fail(new Refusal(RefusalReason.STALE, 'it is no longer wanted'))
      else this.#send(call)
      return false
    }
    this.#submit(
      { leftBytes: () => bytes, isDivisible: false, sendNext, fail },
      cost.bulk && { direction: cost.bulk, transfer: transfer ?? new Transfer(bytes) },
    )
  }

  #submit(job: SendJob, bulk?: { direction: Direction; transfer: Transfer }): void {
    const { scheduler } = this.init
    if (this.#closed) job.fail(away())
    else if (this.#outstanding.size + this.#path.waitingJobs >= MAX_REQUESTS_OUTSTANDING) job.fail(tooMany())
    else if (scheduler) scheduler.submit(this.#path, job, bulk)
    else job.sendNext(Infinity)
  }

  /** The watchdog counts from here, so the time in this node's own queue is never held against the member. */
  #send<K extends Kind>(sending: Call<K>): void {
    const { storeId, network, clock, scheduler, incarnations } = this.init
    const call = sending as unknown as Call
    const { kind, term } = call
    if (this.#closed || this.#outstanding.size >= MAX_REQUESTS_OUTSTANDING) {
      call.reject(this.#closed ? away() : tooMany())
      return
    }
    const pageBytes = PAGED.has(kind) ? scheduler?.pageBytes(this.#path) : undefined
    const request: Request = { id: 0, storeId, term, mark: this.mark }
    if (incarnations?.digest) {
      request.incarnation = incarnations.of(this.member.id)
      request.incarnationsDigest = incarnations.digest
    }
    Reflect.set(request, kind, pageBytes ? { ...call.question, pageBytes } : call.question)
    this.#term = Math.max(this.#term, term)

    this.#watchdog.noteSent(call)
    call.sentMs = clock.elapsed()
    this.#outstanding.add(call)
    this.#schedulerOf(call)?.begin(this.#path, call)
    network.request(this.member.id, request).then(
      (response) =>
        response.heardOf ? this.#noteThenAnswer(call, response) : this.#answered(call, response),
      () => {
        if (!this.#outstanding.delete(call)) return
        this.responsive = false
        this.#lose(call)
      },
    )
  }

  /** A bootstrap request may take another connection, and its answer has no timing. */
  #schedulerOf({ kind }: Call): Scheduler | undefined {
    return kind === 'configure' ? undefined : this.init.scheduler
  }

  /** A peer is no witness for itself, and could otherwise stall every read with ever higher numbers. */
  async #noteThenAnswer(call: Call, response: Response): Promise<void> {
    const others = response.heardOf?.incarnations.filter(({ memberId }) => memberId !== this.member.id)
    await this.init.incarnations?.note(others ?? [])
    this.#answered(call, response)
  }

  #answered(call: Call, response: Response): void {
    const { kind } = call
    // Only these answers need no disk write, so only they show the distance.
    if (kind === 'ping' || kind === 'read')
      this.roundTripMs = Math.min(this.init.clock.elapsed() - call.sentMs, 2 * this.roundTripMs + 1)
    const wasAwaited = this.#outstanding.delete(call)
    this.#heard(kind, response)
    if (!wasAwaited) return
    const answer = response[kind]
    if (answer && !response.refusal) call.resolve(answer)
    else this.#refused(call, refusalIn(response))
    this.#schedulerOf(call)?.end(this.#path, call, response)
  }

  #refused(call: Call, refusal: Refusal): void {
    const { reconcile } = this.init
    const mayBeBehind =
      refusal.reason === RefusalReason.OTHER_TERM || refusal.reason === RefusalReason.NOT_ALLOWED
    if (mayBeBehind && reconcile && call.kind !== 'configure' && !call.isRepeated) {
      call.isRepeated = true
      void reconcile(this).then(() => this.#sendInTurn(call))
    } else call.reject(refusal)
  }

  #lose(call: Call): void {
    call.reject(away())
    this.#schedulerOf(call)?.end(this.#path, call)
  }

  #ping(): void {
    const call = new Call('ping', {}, this.#term, undefined, ignore, ignore)
    call.isRepeated = true
    this.#send(call)
  }

  /** Also called when a request comes from the member: on a slow uplink, its answers queue behind its own upload. */
  noteAlive(): void {
    this.responsive = true
    this.#watchdog.noteHeard()
    this.lastHeardMs = this.init.clock.now()
  }

  /** Part of a large message has arrived, at either end. */
  noteProgress(): void {
    this.noteAlive()
    this.#path.owingSinceMs = this.init.clock.elapsed()
    this.#watchdog.noteServed({ isBulk: true })
  }

  close(): void {
    this.#closed = true
    this.#watchdog.stop()
    this.#giveUp()
  }

  #heard(kind: Kind, { mark, refusal, epoch }: Response): void {
    this.noteAlive()
    if (epoch > 0) {
      this.epoch = epoch
      this.init.onEpoch?.(this)
    }
    if (kind !== 'ping' && kind !== 'configure') this.#watchdog.noteServed()
    // After a refusal, the peer may not have checked the old mark, and a new one would erase the evidence of a rollback.
    if (!mark || refusal) return
    if (mark.runId === this.mark?.runId ? mark.changes > this.mark.changes : isId(mark.runId))
      this.mark = mark
  }

  #giveUp(): void {
    this.responsive = false
    const outstanding = [...this.#outstanding]
    this.#outstanding.clear()
    // Fail the queued requests first. Otherwise the scheduler would send them as the outstanding ones free the window.
    this.init.scheduler?.failWaiting(this.#path, away())
    for (const call of outstanding) this.#lose(call)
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
