import type { Clock } from '../environment.ts'
import type { Clash } from '../schema/index.ts'
import { isId } from '../support/ids.ts'

/** More runs of one identity than this tell nothing new. */
const MAX_RUNS_PER_MEMBER = 4

interface HeardRun {
  runId: string
  lastHeardMs: number
  /** It was heard again after a later run had begun, so that one was no restart. */
  hasOverlapped: boolean
}

/** Finds identities that run on two machines, by the run ids in their heartbeats. */
export class RunWatch {
  /** By member id, in the order in which they were first heard. */
  readonly #runs = new Map<string, HeardRun[]>()

  /** A run counts as live until it has been silent for `liveMs`. */
  constructor(
    private readonly clock: Clock,
    private readonly liveMs: () => number,
  ) {}

  get clashes(): Clash[] {
    return [...this.#runs.keys()].flatMap((memberId) => {
      const runs = this.#live(memberId)
      const isCertain = runs.slice(0, -1).some(({ hasOverlapped }) => hasOverlapped)
      return runs.length > 1 ? { memberId, isCertain } : []
    })
  }

  note(memberId: string, runId: string): void {
    if (!isId(runId)) return
    const runs = this.#live(memberId)
    const known = runs.find((run) => run.runId === runId)
    const lastHeardMs = this.clock.elapsed()
    if (known) Object.assign(known, { lastHeardMs, hasOverlapped: known !== runs.at(-1) })
    else runs.push({ runId, lastHeardMs, hasOverlapped: false })
    this.#runs.set(memberId, runs.slice(-MAX_RUNS_PER_MEMBER))
  }

  /** The member has no connection left, so the next run that is heard is a restart. */
  forget(memberId: string): void {
    this.#runs.delete(memberId)
  }

  #live(memberId: string): HeardRun[] {
    const sinceMs = this.clock.elapsed() - this.liveMs()
    return (this.#runs.get(memberId) ?? []).filter(({ lastHeardMs }) => lastHeardMs > sinceMs)
  }
}
