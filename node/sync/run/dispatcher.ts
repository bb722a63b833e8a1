import { setMaxListeners } from 'node:events'
import { TooFewPeersError } from '../../../protocol/errors.ts'
import { Background } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import { SLICE_MS } from '../limits.ts'
import type { Obstacle, WorkQueue } from '../plan/work-queue.ts'
import { Permits, type Tier, type Weight } from './permits.ts'
import type { Need, Shortage } from './shortage.ts'

type AnyAction = { do: string; from?: string }

/** One kind of work on a folder's paths: on the directory, or on the store. Neither kind waits for the other. */
export interface Lane<Action extends AnyAction> {
  readonly queue: WorkQueue
  /** Releases the paths whose obstacles have gone. */
  release(): void
  /** Undefined if there is nothing to start. The lane has then dealt with the path. */
  plan(path: string): Action | undefined
  /** What the step needs of the store, if anything. */
  needOf(path: string, step: Action): Need | undefined
  /** Called for a step that waits for peers. Gives true if the path now has another step. */
  findOtherWay?(path: string): boolean
  obstacleOf(path: string, step: Action, running: ReadonlyMap<string, Action>): Obstacle | undefined
  weightOf(path: string, step: Action): Weight
  run(path: string, step: Action, signal: AbortSignal): Promise<void>
}

/** Plans the paths of one lane that are due, and keeps their steps in flight. */
export class Dispatcher<Action extends AnyAction> {
  /** The paths whose steps are held back for want of peers. */
  readonly held = new Set<string>()
  /** The steps under way, by each path that they touch. */
  readonly running = new Map<string, Action>()
  readonly #background = new Background()
  readonly #permits = new Permits()
  #interruption = newInterruption()

  constructor(
    private readonly context: FolderContext & { shortage: Shortage },
    readonly lane: Lane<Action>,
  ) {}

  /** Whether `dispatch` has a path to plan. */
  get hasReady(): boolean {
    return this.lane.queue.hasReady || this.#permits.hasReady
  }

  /** Starts what it can within one slice of time. */
  dispatch(): void {
    const { clock } = this.context
    const { queue } = this.lane
    this.lane.release()
    for (const endMs = clock.elapsed() + SLICE_MS; clock.elapsed() < endMs; ) {
      const path = this.#permits.takeWaiting() ?? queue.take()
      if (path === undefined) return
      // A path that is running or postponed is touched when that ends.
      if (!this.running.has(path) && !queue.isPostponed(path)) this.#consider(path)
    }
  }

  /** Stops the steps under way, and resolves once they have ended. Their paths stay due. */
  interrupt(reason: Error): Promise<void> {
    this.#interruption.abort(reason)
    this.#interruption = newInterruption()
    return this.#background.idle()
  }

  #consider(path: string): void {
    const { lane } = this
    this.held.delete(path)
    const step = lane.plan(path)
    if (!step) return
    const need = lane.needOf(path, step)
    const obstacle = this.#obstacleOf(path, step, need)
    if (obstacle === 'peers' && lane.findOtherWay?.(path)) return
    if (obstacle === 'peers') this.held.add(path)
    if (obstacle !== undefined) {
      lane.queue.park(path, obstacle)
      return
    }
    const tier = this.#permits.tierOf(need, lane.weightOf(path, step))
    if (tier.free > 0) this.#start(path, step, need, tier)
    else tier.waiting.add(path)
  }

  #obstacleOf(path: string, step: Action, need: Need | undefined): Obstacle | undefined {
    const { from } = step
    if (need && this.context.shortage.of(need)) return 'peers'
    if (from !== undefined && (this.running.has(from) || this.lane.queue.isPostponed(from)))
      return { path: from }
    return this.lane.obstacleOf(path, step, this.running)
  }

  #start(path: string, step: Action, need: Need | undefined, tier: Tier): void {
    const { shortage, wakeUp } = this.context
    const { queue } = this.lane
    const paths = step.from === undefined ? [path] : [path, step.from]
    const { signal } = this.#interruption
    for (const each of paths) this.running.set(each, step)
    tier.free--
    const work = this.lane.run(path, step, signal).catch((error) => {
      if (signal.aborted) return
      if (error instanceof TooFewPeersError) {
        shortage.note(need ?? 'read', error)
        this.held.add(path)
      }
      queue.fail(path, error)
    })
    void this.#background.track(
      work.then(() => {
        tier.free++
        for (const each of paths) {
          this.running.delete(each)
          queue.touch(each)
        }
        wakeUp.notify()
      }),
    )
  }
}

function newInterruption(): AbortController {
  const controller = new AbortController()
  // Every step in flight listens, and the permits bound their number.
  setMaxListeners(0, controller.signal)
  return controller
}
