import type { DirectionStatus, RateLimits } from '../api.ts'
import type { Clock } from '../environment.ts'
import {
  LAG_FACTOR,
  LAG_MEMORY_MS,
  MAX_PAGE_BYTES,
  MIN_HEDGE_MS,
  MIN_PAGE_BYTES,
  MIN_PIECE_BYTES,
  OLDEST_TURN,
  OVERDUE_MS,
  OWN_QUEUE_MS,
} from '../limits.ts'
import { isBulk } from '../messages.ts'
import type { Refusal } from '../refusal.ts'
import type { Request, Response } from '../schema/index.ts'
import { ignore, sleep } from '../support/waiting.ts'
import { costOf, DIRECTIONS, type Direction, directionOf, requestBytes, responseBytes } from './costs.ts'
import { isMoreUrgent, isOlder, type Job, type Queued } from './flow.ts'
import { Line } from './line.ts'
import type { Path } from './path.ts'
import { checkLimits } from './rate-limit.ts'
import type { Transfer } from './transfer.ts'

/** Fewer pieces in a queue than this would let it run dry between answers. */
const MIN_PIECES_QUEUED = 3
const SMOOTHING = 1 / 4

/**
 * Decides when each of this node's requests goes. It keeps a window for its own line in each direction, and one for
 * the way to each member. Control messages go first, then bulk in pieces that are small enough for others to pass.
 */
export class Scheduler {
  readonly #lines: Record<Direction, Line>
  /** The paths with requests waiting or in flight. */
  readonly #busy = new Set<Path>()
  /** The two that answered last, latest first. */
  #lastHeard: Path[] = []
  /** Smoothed over the latest answers of all members. */
  #roundTripMs = 0
  #lastAnswer = { sentMs: 0, answeredMs: 0 }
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

  statusOf(direction: Direction): DirectionStatus {
    const { meter, limit } = this.#lines[direction]
    const { bytesPerSecond } = meter
    return { bytesPerSecond, ...(limit.bytesPerSecond < Infinity && { limit: limit.bytesPerSecond }) }
  }

  /** Without `bulk`, the job is a control message. */
  submit(path: Path, job: Job, bulk?: { direction: Direction; transfer: Transfer }): void {
    if (bulk) path[bulk.direction].add(job, bulk.transfer)
    else path.control.push(job)
    this.#busy.add(path)
    this.#waitingJobs++
    // The same batch is about to be queued for the other members, and this one must not take the whole window.
    if (job.isDivisible) queueMicrotask(() => this.#dispatch())
    else this.#dispatch()
  }

  /** Fails all that waits for a member that is away. */
  failWaiting(path: Path, refusal: Refusal): void {
    const jobs = path.takeAll()
    this.#waitingJobs -= jobs.length
    if (path.flyingRequests === 0) this.#busy.delete(path)
    for (const job of jobs) job.fail(refusal)
    this.#dispatch()
  }

  /** Counts a request as in flight until the function that this gives is called, with the response if one came. */
  begin(path: Path, request: Request): (response?: Response) => void {
    const sentMs = this.clock.elapsed()
    const cost = costOf(request)
    const bulkDirection = directionOf(request)
    const count = (sign: number) => {
      path.flyingRequests += sign
      for (const direction of DIRECTIONS) {
        path[direction].flyingBytes += sign * cost[direction]
        if (direction !== bulkDirection) path[direction].flyingControlBytes += sign * cost[direction]
      }
    }
    if (path.flyingRequests === 0) path.owingSinceMs = sentMs
    this.#busy.add(path)
    count(1)
    for (const direction of DIRECTIONS) {
      const { limit, window } = this.#lines[direction]
      limit.chargeOwn(cost[direction], sentMs)
      window.forgetIfUnused(sentMs)
      path[direction].window.forgetIfUnused(sentMs)
    }

    return (response) => {
      if (response) path.noteAnswer(this.clock.elapsed())
      else path.noteAway()
      if (response && !response.refusal) {
        const download = responseBytes(response)
        // Only now is the size of a page known.
        this.#lines.download.limit.chargeOwn(Math.max(0, download - cost.download), this.clock.elapsed())
        this.#learn(
          path,
          { upload: cost.upload, download },
          sentMs,
          path.queuesOf(sentMs, this.clock.elapsed(), response),
        )
      }
      count(-1)
      if (path.flyingRequests + path.waitingJobs === 0) this.#busy.delete(path)
      this.#dispatch()
    }
  }

  /**
   * Answers another member within this node's limits. Bulk that is over a limit is held back outside the times that
   * the response tells, so the asker sees a queue on the way, and sends or asks for less.
   */
  async serve(request: Request, answer: () => Promise<Response>, stopping: AbortSignal): Promise<Response> {
    const holdOf = ({ meter, limit }: Line, bytes: number, isBulk: boolean) => {
      meter.count(bytes)
      const waitMs = limit.charge(bytes, this.clock.elapsed())
      return isBulk && waitMs > 0 ? sleep(this.clock, waitMs, stopping).catch(ignore) : undefined
    }
    const bringsBulk = (request.stage ?? request.repair ?? request.bundle?.parts[0]?.stage) !== undefined
    const arriving = holdOf(this.#lines.download, requestBytes(request), bringsBulk)
    if (arriving) await arriving
    const receivedMs = Math.round(this.clock.elapsed())
    const response = await answer()
    if (response.refusal) return response
    response.timing = { receivedMs, answeredMs: Math.round(this.clock.elapsed()) }
    const leaving = holdOf(this.#lines.upload, responseBytes(response), isBulk(request) && !bringsBulk)
    if (leaving) await leaving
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

  /** Whether the member keeps a read waiting, and not this node's own line, which asking another would only load more. */
  isLate(path: Path): boolean {
    const nowMs = this.clock.elapsed()
    // On a line that is full, a spare would take its room from other reads.
    if ([...this.#busy].some((other) => other !== path && other.download.waitsForLine))
      return this.#isSilent(path, OVERDUE_MS, nowMs)
    return this.#isSilent(path, MIN_HEDGE_MS / 2, nowMs) || nowMs - path.download.laggedMs < OVERDUE_MS
  }

  /** Whether the way to or from the member has lately been much slower than another. */
  isSlow(path: Path, direction: Direction): boolean {
    return this.clock.elapsed() - path[direction].laggedMs < LAG_MEMORY_MS
  }

  #learn(
    path: Path,
    sizes: Record<Direction, number>,
    sentMs: number,
    queues: Record<Direction, number>,
  ): void {
    const answeredMs = this.clock.elapsed()
    path.answeredMs = answeredMs
    this.#lastAnswer = { sentMs, answeredMs }
    this.#roundTripMs += SMOOTHING * (answeredMs - sentMs - this.#roundTripMs)
    if (this.#lastHeard[0] !== path) this.#lastHeard = [path, ...this.#lastHeard.slice(0, 1)]
    const other = this.#lastHeard[1]
    for (const direction of DIRECTIONS) {
      const [line, flow] = [this.#lines[direction], path[direction]]
      const sample = { bytes: sizes[direction], sentMs, answeredMs, queueMs: queues[direction] }
      flow.window.note(sample, Math.max(flow.flyingBytes, sample.bytes))
      line.window.note(sample, Math.max(this.#flying(direction, 'flyingBytes', answeredMs), sample.bytes))
      line.meter.count(sample.bytes)
      flow.queueMs += SMOOTHING * (sample.queueMs - flow.queueMs)
      if (other && answeredMs - other.answeredMs < 2 * OVERDUE_MS && sample.bytes >= MIN_PIECE_BYTES)
        flow.compareWith(other[direction], answeredMs)
    }
  }

  /** While answers come to what was asked earlier, the member's own may just be next in the queue. */
  #isSilent(path: Path, leastMs: number, nowMs: number): boolean {
    const { sentMs, answeredMs } = this.#lastAnswer
    const sinceMs = sentMs <= path.owingSinceMs ? Math.max(path.owingSinceMs, answeredMs) : path.owingSinceMs
    const patienceMs = Math.max(leastMs, LAG_FACTOR * this.#roundTripMs)
    return path.isAway || (path.flyingRequests > 0 && nowMs - sinceMs > patienceMs)
  }

  /** What a silent member owes is left out. It is most likely on no line, and must not hold up the others. */
  #flying(direction: Direction, count: 'flyingBytes' | 'flyingControlBytes', nowMs: number): number {
    let bytes = 0
    for (const path of this.#busy)
      if (!this.#isSilent(path, OVERDUE_MS, nowMs)) bytes += path[direction][count]
    return bytes
  }

  #dispatch(): void {
    const nowMs = this.clock.elapsed()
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
      if (path.flyingRequests + path.waitingJobs === 0) this.#busy.delete(path)
    }
    queued.transfer.sentPieces++
    line.sentPieces++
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
      const queued = flow.flyingBytes < flow.window.bytes ? flow.first(ranking) : undefined
      if (!queued || (best && !ranking(queued, best.queued))) continue
      if (isLineFull && !this.#mayProbe(path, direction, queued.job)) continue
      if (this.#hasControlRoom(path, direction === 'upload' ? 'download' : 'upload', nowMs))
        best = { path, queued }
    }
    return best
  }

  /** The line may only seem full because another member is slow. One piece to a member with no queue finds that out. */
  #mayProbe(path: Path, direction: Direction, job: Job): boolean {
    const { flyingBytes, flyingControlBytes, queueMs } = path[direction]
    return (
      flyingBytes === flyingControlBytes &&
      queueMs < OWN_QUEUE_MS / 4 &&
      (job.isDivisible || job.leftBytes() <= this.pieceBytes(path, direction))
    )
  }

  /** Mostly an answer makes room. The end of a pause, and a member that falls silent, come with none. */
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
