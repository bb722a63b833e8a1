import { setMaxListeners } from 'node:events'
import { TooFewPeersError } from '../../../protocol/errors.ts'
import { Background } from '../../../protocol/support/waiting.ts'
import { SLICE_MS } from '../limits.ts'
import { nextStep } from '../plan/planner.ts'
import type { Trees } from '../plan/trees.ts'
import type { WorkQueue } from '../plan/work-queue.ts'
import type { Mirror } from '../remote/mirror.ts'
import type { Action, Executor } from './executor.ts'
import { Permits, type Tier } from './permits.ts'

// What a path can wait for, besides another path. No path begins with a slash.
const PEERS = '/peers'
const FEED = '/feed'

type Need = 'read' | 'write'

const NEEDS: Record<Action['do'], Need | undefined> = {
  hashLocal: undefined,
  hashRemote: 'read',
  trace: 'read',
  upload: 'write',
  removeRemote: 'write',
  removeFolderObject: 'write',
  moveRemote: 'write',
  setRemoteAside: 'write',
  download: 'read',
  adopt: undefined,
  makeFolder: undefined,
  removeLocal: undefined,
  moveLocal: undefined,
  setLocalAside: 'read',
}

export interface DispatcherInit {
  trees: Trees
  queue: WorkQueue
  mirror: Mirror
  executor: Executor
  onDone(step: Action): void
}

/** Plans the paths that are due, and keeps their steps in flight. */
export class Dispatcher {
  /** Set while steps of that kind are held back for want of peers. */
  readonly shortage: Partial<Record<Need, unknown>> = {}
  /** The paths whose steps those are. */
  readonly held = new Set<string>()
  /** The steps under way, by each path that they touch. */
  readonly running = new Map<string, Action>()
  readonly #background = new Background()
  readonly #permits = new Permits()
  #interruption = newInterruption()

  constructor(private readonly init: DispatcherInit) {}

  /** Whether `dispatch` has a path to plan. */
  get hasReady(): boolean {
    return this.init.queue.hasReady || this.#permits.hasReady
  }

  /** Lets the steps that were held back try again. Gives false if there was no such shortage. */
  endShortage(...needs: Need[]): boolean {
    if (!needs.some((need) => this.shortage[need])) return false
    for (const need of needs) delete this.shortage[need]
    this.init.queue.release(PEERS)
    return true
  }

  /** Starts what it can within one slice of time. */
  dispatch(): void {
    const { queue, mirror } = this.init
    if (mirror.isComplete) queue.release(FEED)
    for (const endMs = performance.now() + SLICE_MS; performance.now() < endMs; ) {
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
    const { trees, queue } = this.init
    const step = nextStep(trees, path)
    queue.skips.delete(path)
    this.held.delete(path)
    if (step && step.do !== 'wait' && step.do !== 'skip' && step.do !== 'record') {
      const obstacle = this.#obstacleOf(step)
      if (obstacle === PEERS) this.held.add(path)
      if (obstacle === undefined) this.#startOrQueue(path, step)
      else queue.park(path, obstacle)
      return
    }
    queue.failures.delete(path)
    if (step?.do === 'skip') queue.skips.set(path, step.reason)
    if (step?.do === 'record') trees.record(path, step.synced)
    else if (step?.on !== undefined) queue.park(path, step.on)
  }

  #obstacleOf(step: Action): string | undefined {
    const { queue, mirror } = this.init
    const need = NEEDS[step.do]
    if (need && (this.shortage.read ?? this.shortage[need])) return PEERS
    if ('from' in step && (this.running.has(step.from) || queue.isPostponed(step.from))) return step.from
    // The next page may show that it was renamed.
    return step.do === 'removeLocal' && !mirror.isComplete ? FEED : undefined
  }

  #startOrQueue(path: string, step: Action): void {
    const { local, remote } = this.init.trees
    const isEdit = local.get(path) !== undefined && remote.get(path) !== undefined
    const tier = this.#permits.tierOf(step, NEEDS[step.do], isEdit)
    if (tier.free > 0) this.#start(path, step, tier)
    else tier.waiting.add(path)
  }

  #start(path: string, step: Action, tier: Tier): void {
    const { queue, executor, onDone } = this.init
    const paths = 'from' in step ? [path, step.from] : [path]
    const { signal } = this.#interruption
    for (const each of paths) this.running.set(each, step)
    tier.free--
    const work = executor.run(path, step, signal).then(
      // A look that succeeds says nothing of the step that follows it.
      () => step.do === 'hashLocal' || step.do === 'trace' || queue.failures.delete(path),
      (error) => {
        if (signal.aborted) return
        if (error instanceof TooFewPeersError) {
          this.shortage[NEEDS[step.do] ?? 'read'] = error
          this.held.add(path)
        }
        queue.fail(path, error)
      },
    )
    void this.#background.track(
      work.then(() => {
        tier.free++
        for (const each of paths) {
          this.running.delete(each)
          queue.touch(each)
        }
        onDone(step)
      }),
    )
  }
}

function newInterruption(): AbortController {
  const controller = new AbortController()
  // Every step in flight listens, and the places bound their number.
  setMaxListeners(0, controller.signal)
  return controller
}
