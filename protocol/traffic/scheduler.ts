import type { DirectionStatus, RateLimits } from '../api.ts'
import type { Clock } from '../environment.ts'
import {
  LAG_FACTOR,
  MAX_PAGE_BYTES,
  MIN_HEDGE_MS,
  MIN_PAGE_BYTES,
  MIN_PIECE_BYTES,
  OLDEST_TURN,
  OVERDUE_MS,
  OWN_QUEUE_MS,
} from '../limits.ts'
import type { Request, Response } from '../schema/index.ts'
import { ignore, sleep } from '../support/waiting.ts'
import { bulkDirectionOf, type Direction } from '../wire/messages.ts'
import type { Refusal } from '../wire/refusal.ts'
import { type Cost, DIRECTIONS, requestBytes, responseBytes } from './costs.ts'
import { isMoreUrgent, isOlder, type Queued, type SendJob } from './flow.ts'
import { Line } from './line.ts'
import type { Path } from './path.ts'
import { checkLimits } from './rate-limit.ts'
import type { Transfer } from './transfer.ts'
import { SMOOTHING } from './window.ts'

/** Fewer pieces in a queue than this would let it run dry between answers. */
const MIN_PIECES_QUEUED = 3

interface Sent {
  cost: Cost
  sentMs: number
}

/**
 * Decides when each of this node's requests goes. It keeps a window for its own line in each direction, and one for
 * the way to each member. Control messages go first, then bulk in pieces that are small enough for others to pass.
 */
export class Scheduler {
  readonly #lines: Record<Direction, Line>
  /** The paths with requests waiting or in flight. */
  readonly #busy = new Set<Path>()
  /** The two that answered last, latest first. */
  #lastHeard: [Path?, Path?] = []
  /** Smoothed over the latest answers of all members. */
  #roundTripMs = 0
  readonly #lastAnswer = { sentMs: 0, answeredMs: 0 }
  #waitingJobs = 0
  #alarm: { atMs: number; cancel(): void } | undefined

  constructor(private readonly clock: Clock) {
    this.#lines = { upload: new Line(clock), download: new Line(clock) }
  }

  setLimits(limits: RateLimits): void {
    checkLimits(limits)
    for (const direction of DIRECTIONS) {
      const limit = limits[`${direction}Limit`]
      if (limit !== undefined) this.#lines[direction].limit.bytesPerSecond = limit
    }
    this.#dispatch()
  }

  get sentBytes(): number {
    return this.#lines.upload.meter.totalBytes
  }

  statusOf(direction: Direction): DirectionStatus {
    const { meter, limit } = this.#lines[direction]
    const { bytesPerSecond } = meter
    return { bytesPerSecond, ...(limit.bytesPerSecond < Infinity && { limit: limit.bytesPerSecond }) }
  }

  /** Without `bulk`, the job is a control message. */
  submit(path: Path, job: SendJob, bulk?: { direction: Direction; transfer: Transfer }): void {
    if (bulk) path[bulk.direction].add(job, bulk.transfer)
    else path.control.push(job)
    this.#busy.add(path)
    this.#waitingJobs++
    // The caller is about to queue the same batch for the other members. Wait for that, or this member would take the
    // whole window.
    if (job.isDivisible) queueMicrotask(() => this.#dispatch())
    else this.#dispatch()
  }

  /** Fails all that waits for a member that is away. */
  failWaiting(path: Path, refusal: Refusal): void {
    const jobs = path.takeAll()
    this.#waitingJobs -= jobs.length
    this.#forgetIfIdle(path)
    for (const job of jobs) job.fail(refusal)
    this.#dispatch()
  }

  /** Whether any request may go to the member at once, as most do on a fast link. It spares them the queues. */
  isClear(path: Path): boolean {
    const { upload, download } = this.#lines
    const hasRoom = path.upload.hasRoom && path.download.hasRoom
    return this.#waitingJobs === 0 && hasRoom && upload.isClear && download.isClear
  }

  /** Counts a request as in flight, until `end`. */
  begin(path: Path, { cost, sentMs }: Sent): void {
    if (path.flyingRequests++ === 0) {
      path.owingSinceMs = sentMs
      this.#busy.add(path)
      for (const { window } of [this.#lines.upload, this.#lines.download, path.upload, path.download])
        window.forgetIfUnused(sentMs)
    }
    this.#count(path, cost, 1)
    this.#lines.upload.limit.chargeOwn(cost.upload, sentMs)
    this.#lines.download.limit.chargeOwn(cost.download, sentMs)
  }

  /** With no response, the member is taken for away. */
  end(path: Path, sent: Sent, response?: Response): void {
    const nowMs = this.clock.elapsed()
    if (response) path.noteAnswer(nowMs)
    else path.noteAway()
    if (response && !response.refusal) this.#learn(path, sent, response, nowMs)
    this.#count(path, sent.cost, -1)
    path.flyingRequests--
    this.#forgetIfIdle(path)
    if (this.#waitingJobs > 0) this.#dispatch()
  }

  /**
   * Answers another member within this node's rate limits. Bulk over a limit waits before `receivedMs` or after
   * `answeredMs`, so the asker measures the wait as a queue on the network, and slows down.
   */
  async serve(request: Request, answer: () => Promise<Response>, stopping: AbortSignal): Promise<Response> {
    const bulk = bulkDirectionOf(request)
    const { clock } = this
    const arrivingMs = this.#lines.download.serve(requestBytes(request), clock.elapsed())
    if (bulk === 'upload' && arrivingMs > 0) await sleep(clock, arrivingMs, stopping).catch(ignore)
    const receivedMs = Math.round(clock.elapsed())
    const response = await answer()
    if (response.refusal) return response
    const answeredMs = clock.elapsed()
    response.timing = { receivedMs, answeredMs: Math.round(answeredMs) }
    const leavingMs = this.#lines.upload.serve(responseBytes(response), answeredMs)
    if (leavingMs > 0 && bulk === 'download') await sleep(clock, leavingMs, stopping).catch(ignore)
    return response
  }

  /** How much bulk goes in one request, so that it takes only a part of the queue that the windows allow. */
  pieceBytes(path: Path, direction: Direction): number {
    const share = Math.min(
      this.#lines[direction].shareBytes / Math.max(MIN_PIECES_QUEUED, this.#busy.size),
      path[direction].window.bytes / MIN_PIECES_QUEUED,
    )
    return Math.max(MIN_PIECE_BYTES, Math.floor((share * OWN_QUEUE_MS) / (OWN_QUEUE_MS + path.delays.baseMs)))
  }

  /** How much of each symbol a transfer should take on at a time: about a second's worth on a slow line. */
  batchBytes(direction: Direction): number {
    return 2 * this.#lines[direction].shareBytes
  }

  /** Pages of records are asked for one at a time, from several members at once. */
  pageBytes(path: Path): number {
    const share = Math.min(this.#lines.download.shareBytes / 2, path.download.window.bytes)
    return Math.floor(Math.max(MIN_PAGE_BYTES, Math.min(share, MAX_PAGE_BYTES)))
  }

  /** Whether a read waits for this member, and not for this node's own line, which a spare would only load. */
  isLate(path: Path): boolean {
    const nowMs = this.clock.elapsed()
    // On a line that is full, a spare would take its room from other reads.
    if ([...this.#busy].some((other) => other !== path && other.download.waitsForLine))
      return this.#isSilent(path, OVERDUE_MS, nowMs)
    return this.#isSilent(path, MIN_HEDGE_MS / 2, nowMs) || nowMs - path.download.laggedMs < OVERDUE_MS
  }

  #forgetIfIdle(path: Path): void {
    if (path.flyingRequests + path.waitingJobs === 0) this.#busy.delete(path)
  }

  #count(path: Path, { upload, download, bulk }: Cost, sign: 1 | -1): void {
    this.#lines.upload.flyingBytes += sign * upload
    this.#lines.download.flyingBytes += sign * download
    path.upload.count(sign * upload, bulk === 'upload')
    path.download.count(sign * download, bulk === 'download')
  }

  #learn(path: Path, { cost, sentMs }: Sent, response: Response, answeredMs: number): void {
    const { upload, download } = this.#lines
    const bytes = responseBytes(response)
    // Only now is the size of a page known.
    download.limit.chargeOwn(Math.max(0, bytes - cost.download), answeredMs)
    this.#roundTripMs += SMOOTHING * (answeredMs - sentMs - this.#roundTripMs)
    this.#lastAnswer.sentMs = sentMs
    this.#lastAnswer.answeredMs = path.answeredMs = answeredMs
    if (this.#lastHeard[0] !== path) this.#lastHeard = [path, this.#lastHeard[0]]
    const heard = this.#lastHeard[1]
    const other = heard && answeredMs - heard.answeredMs < 2 * OVERDUE_MS ? heard : undefined

    const queues = path.queuesOf(sentMs, answeredMs, response)
    const sent = { bytes: cost.upload, sentMs, answeredMs, queueMs: queues.upload }
    const received = { bytes, sentMs, answeredMs, queueMs: queues.download }
    upload.note(sent)
    download.note(received)
    path.upload.note(sent, other?.upload)
    path.download.note(received, other?.download)
  }

  /**
   * Whether the member has owed an answer for too long. The wait counts anew with each answer to an older request,
   * since the member's own may be next in the same queue.
   */
  #isSilent(path: Path, leastMs: number, nowMs: number): boolean {
    const { sentMs, answeredMs } = this.#lastAnswer
    const sinceMs = sentMs <= path.owingSinceMs ? Math.max(path.owingSinceMs, answeredMs) : path.owingSinceMs
    const patienceMs = Math.max(leastMs, LAG_FACTOR * this.#roundTripMs)
    return path.isAway || (path.flyingRequests > 0 && nowMs - sinceMs > patienceMs)
  }

  /** The bytes in flight, without those of silent members. Theirs are most likely lost, and must not hold up the others. */
  #flying(direction: Direction, count: 'flyingBytes' | 'flyingControlBytes', nowMs: number): number {
    let bytes = 0
    for (const path of this.#busy)
      if (!this.#isSilent(path, OVERDUE_MS, nowMs)) bytes += path[direction][count]
    return bytes
  }

  #dispatch(): void {
    const nowMs = this.clock.elapsed()
    // Under a rate limit, control messages could use up the whole allowance, so an overdue piece of bulk goes first.
    for (const direction of DIRECTIONS)
      if (nowMs - this.#lines[direction].pieceSentMs > OVERDUE_MS) this.#sendPiece(direction, nowMs)
    while (this.#waitingJobs > 0 && this.#sendControl(nowMs));
    for (const direction of DIRECTIONS) while (this.#waitingJobs > 0 && this.#sendPiece(direction, nowMs));
    this.#setAlarm(nowMs)
  }

  /** Control messages are counted against each other alone, so bulk never keeps one waiting. */
  #hasControlRoom(path: Path, direction: Direction, nowMs: number): boolean {
    const { flyingControlBytes, window } = path[direction]
    if (nowMs < this.#lines[direction].limit.controlTurnMs) return false
    return (
      flyingControlBytes === 0 ||
      (flyingControlBytes < window.bytes &&
        this.#flying(direction, 'flyingControlBytes', nowMs) < this.#lines[direction].window.bytes)
    )
  }

  /** Gives whether any went. */
  #sendControl(nowMs: number): boolean {
    let next: Path | undefined
    for (const path of this.#busy) {
      // The longest queue goes first, which gives all members the same message at about the same time.
      if (path.control.length <= (next?.control.length ?? 0)) continue
      if (this.#hasControlRoom(path, 'upload', nowMs) && this.#hasControlRoom(path, 'download', nowMs))
        next = path
    }
    if (!next) return false
    this.#waitingJobs--
    next.control.shift()?.sendNext(Infinity)
    return true
  }

  /** Gives whether one went. */
  #sendPiece(direction: Direction, nowMs: number): boolean {
    const line = this.#lines[direction]
    if (nowMs < line.nextTurnMs) return false
    if (line.drainedAtMs !== undefined) {
      line.drainedAtMs = undefined
      for (const path of this.#busy) path.ping()
    }
    const next = this.#nextPiece(direction, nowMs)
    if (!next) return false
    const { path, queued } = next
    if (!queued.job.sendNext(this.pieceBytes(path, direction))) {
      path[direction].remove(queued)
      this.#waitingJobs--
      this.#forgetIfIdle(path)
    }
    queued.transfer.sentPieces++
    line.sentPieces++
    line.pieceSentMs = nowMs
    line.limit.endPieceTurn()
    line.drainIfDue(nowMs)
    return true
  }

  #nextPiece(direction: Direction, nowMs: number): { path: Path; queued: Queued } | undefined {
    const line = this.#lines[direction]
    // A steady stream of small changes must not keep a large one from ever finishing.
    const ranking = line.sentPieces % OLDEST_TURN === OLDEST_TURN - 1 ? isOlder : isMoreUrgent
    const isLineFull = this.#flying(direction, 'flyingBytes', nowMs) >= line.window.bytes
    let best: { path: Path; queued: Queued } | undefined
    for (const path of this.#busy) {
      const flow = path[direction]
      const queued = flow.hasRoom ? flow.first(ranking) : undefined
      if (!queued || (best && !ranking(queued, best.queued))) continue
      if (isLineFull && !this.#mayProbe(path, direction, queued.job)) continue
      if (this.#hasControlRoom(path, direction === 'upload' ? 'download' : 'upload', nowMs))
        best = { path, queued }
    }
    return best
  }

  /** The line may only seem full because another member is slow. One piece to a member with no queue finds that out. */
  #mayProbe(path: Path, direction: Direction, job: SendJob): boolean {
    const { flyingBytes, flyingControlBytes, queueMs } = path[direction]
    return (
      flyingBytes === flyingControlBytes &&
      queueMs < OWN_QUEUE_MS / 4 &&
      (job.isDivisible || job.leftBytes() <= this.pieceBytes(path, direction))
    )
  }

  /** Most dispatches follow an answer. The end of a pause and a member that falls silent need a timer. */
  #setAlarm(nowMs: number): void {
    if (this.#waitingJobs === 0 && !this.#alarm) return
    const turns = Object.values(this.#lines)
      .flatMap(({ nextTurnMs, limit }) => [nextTurnMs, limit.controlTurnMs])
      .filter((ms) => ms > nowMs)
    const atMs = this.#waitingJobs > 0 ? Math.min(nowMs + OVERDUE_MS / 4, ...turns) : Infinity
    if (atMs < Infinity && atMs >= (this.#alarm?.atMs ?? Infinity)) return
    this.#alarm?.cancel()
    this.#alarm = undefined
    if (atMs === Infinity) return
    const cancel = this.clock.after(Math.ceil(atMs - nowMs), () => {
      this.#alarm = undefined
      this.#dispatch()
    })
    this.#alarm = { atMs, cancel }
  }
}
