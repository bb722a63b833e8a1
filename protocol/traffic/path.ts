import { MEMBER_QUEUE_MS } from '../limits.ts'
import { Delays } from './delays.ts'
import { Flow, type Job } from './flow.ts'

/** The way to one member, as the scheduler knows it. */
export class Path {
  readonly upload = new Flow(MEMBER_QUEUE_MS)
  readonly download = new Flow(MEMBER_QUEUE_MS)
  readonly delays = new Delays()
  /** Control messages that wait, oldest first. */
  readonly control: Job[] = []
  flyingRequests = 0
  /** Since when it has owed an answer and given none. */
  owingSinceMs = 0
  answeredMs = -Infinity
  /** From a request that got no answer, until one gets one. */
  isAway = false

  /** `ping` sends a small request at once. */
  constructor(readonly ping: () => void) {}

  get waitingJobs(): number {
    return this.control.length + this.upload.waitingJobs + this.download.waitingJobs
  }

  isSilentFor(ms: number, nowMs: number): boolean {
    return this.isAway || (this.flyingRequests > 0 && nowMs - this.owingSinceMs > ms)
  }

  takeAll(): Job[] {
    return [...this.control.splice(0), ...this.upload.takeAll(), ...this.download.takeAll()]
  }
}
