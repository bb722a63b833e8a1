import { MEMBER_QUEUE_MS, OWN_QUEUE_MS } from '../limits.ts'
import type { Response } from '../schema/index.ts'
import type { Direction } from '../wire/messages.ts'
import { Delays } from './delays.ts'
import { Flow, type SendJob } from './flow.ts'

const PING_FRESH_MS = 250

/** The way to one member, as the scheduler knows it. */
export class Path {
  readonly upload = new Flow(MEMBER_QUEUE_MS)
  readonly download = new Flow(MEMBER_QUEUE_MS)
  delays = new Delays()
  /** Control messages that wait, oldest first. */
  readonly control: SendJob[] = []
  flyingRequests = 0
  /** When the member last answered, or was first asked after owing nothing. */
  owingSinceMs = 0
  answeredMs = -Infinity
  /** Set when a request gets no answer, until one does. */
  isAway = false
  #pinged = { queueMs: Infinity, atMs: -Infinity }

  /** `ping` sends a small request at once. */
  constructor(readonly ping: () => void) {}

  get waitingJobs(): number {
    return this.control.length + this.upload.waitingJobs + this.download.waitingJobs
  }

  noteAnswer(nowMs: number): void {
    this.isAway = false
    this.owingSinceMs = nowMs
  }

  /** Forgets the measurements, because either end may be on another network when the member is back. */
  noteAway(): void {
    this.isAway = true
    this.delays = new Delays()
    this.upload.window.forget()
    this.download.window.forget()
  }

  /** How long a request and its response each waited in queues. */
  queuesOf(sentMs: number, nowMs: number, response: Response): Record<Direction, number> {
    const queues = this.delays.measure(sentMs, nowMs, response)
    if (response.timing) return queues
    // An older release reports no timing, so its disk's delay would look like a queue. A ping needs no disk, so it
    // bounds the real queue.
    if (response.ping) this.#pinged = { queueMs: queues.upload, atMs: nowMs }
    if (nowMs - this.#pinged.atMs > PING_FRESH_MS && queues.upload > OWN_QUEUE_MS / 4) {
      this.#pinged = { queueMs: Infinity, atMs: nowMs }
      this.ping()
    }
    const queueMs = Math.min(queues.upload, this.#pinged.queueMs)
    return { upload: queueMs, download: queueMs }
  }

  takeAll(): SendJob[] {
    return [...this.control.splice(0), ...this.upload.takeAll(), ...this.download.takeAll()]
  }
}
