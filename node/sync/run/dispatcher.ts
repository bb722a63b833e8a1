import { setMaxListeners } from 'node:events'
import { TooFewPeersError } from '../../../protocol/errors.ts'
import { isWithin } from '../../../protocol/names.ts'
import { Background } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import { SLICE_MS } from '../limits.ts'
import type { RehashScheduler } from '../local/rehash-scheduler.ts'
import { nextStep } from '../plan/planner.ts'
import type { Obstacle } from '../plan/work-queue.ts'
import type { Mirror } from '../remote/mirror.ts'
import type { Action, Executor } from './executor.ts'
import { Permits, type Tier } from './permits.ts'

type Need = 'read' | 'write'

/** What a step needs of the store. The others work without any peer. */
const NEEDS: Partial<Record<Action['do'], Need>> = {
  hashRemote: 'read',
  trace: 'read',
  download: 'read',
  setLocalAside: 'read',
  upload: 'write',
  sendPrivacy: 'write',
  removeRemote: 'write',
  removeFolderObject: 'write',
  moveRemote: 'write',
  setRemoteAside: 'write',
}

/** The steps that give a name in the store to a file or a folder, or decide which of the two gets it. */
const CLAIMS_NAME: Action['do'][] = ['upload', 'sendPrivacy', 'moveRemote', 'setLocalAside', 'setRemoteAside']

interface DispatcherContext extends FolderContext {
  mirror: Mirror
  executor: Executor
  rehashes: RehashScheduler
}

/** Plans the paths that are due, and keeps their steps in flight. */
export class Dispatcher {
  /** Set while steps of that kind are held back for want of peers. */
  shortage: Partial<Record<Need, unknown>> = {}
  /** The paths whose steps those are. */
  readonly held = new Set<string>()
  /** The steps under way, by each path that they touch. */
  readonly running = new Map<string, Action>()
  readonly #background = new Background()
  readonly #permits = new Permits()
  #interruption = newInterruption()

  constructor(private readonly context: DispatcherContext) {}

  /** Whether `dispatch` has a path to plan. */
  get hasReady(): boolean {
    return this.context.queue.hasReady || this.#permits.hasReady
  }

  /** Lets the steps that were held back try again, now that reads work. Gives false if that ends no shortage. */
  endShortage(canWrite = true): boolean {
    if (!this.shortage.read && !(canWrite && this.shortage.write)) return false
    this.shortage = { write: canWrite ? undefined : this.shortage.write }
    this.context.queue.release('peers')
    return true
  }

  /** Starts what it can within one slice of time. */
  dispatch(): void {
    const { queue, mirror, clock } = this.context
    if (mirror.isComplete) queue.release('feed')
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
    const { trees, queue } = this.context
    const step = nextStep(trees, path)
    queue.skips.delete(path)
    this.held.delete(path)
    if (step && step.do !== 'wait' && step.do !== 'skip' && step.do !== 'record') {
      const obstacle = this.#obstacleOf(path, step)
      if (obstacle === 'peers') this.held.add(path)
      if (obstacle === undefined) this.#startOrQueue(path, step)
      else queue.park(path, obstacle)
      return
    }
    queue.failures.delete(path)
    if (step?.do === 'skip') queue.skips.set(path, step.reason)
    if (step?.do === 'record') trees.record(path, step.synced)
    else if (step?.on !== undefined) queue.park(path, { path: step.on })
  }

  #obstacleOf(path: string, step: Action): Obstacle | undefined {
    const { queue, mirror } = this.context
    const need = NEEDS[step.do]
    if (need && (this.shortage.read ?? this.shortage[need])) return 'peers'
    if ('from' in step && (this.running.has(step.from) || queue.isPostponed(step.from)))
      return { path: step.from }
    const nested = CLAIMS_NAME.includes(step.do) ? this.#unsettledAround(path) : undefined
    if (nested !== undefined) return { path: nested }
    // The feed's next page may show that the object was renamed, and not deleted.
    return step.do === 'removeLocal' && !mirror.isComplete ? 'feed' : undefined
  }

  /**
   * A path above or below this one, where this member's own write has no known outcome yet. The user may have put a file
   * in place of a folder meanwhile, or the reverse, and going ahead would give the member a conflict with itself.
   */
  #unsettledAround(path: string): string | undefined {
    const { trees, queue } = this.context
    const isNested = (other: string) => other !== path && (isWithin(other, path) || isWithin(path, other))
    for (const [other, step] of this.running)
      if (CLAIMS_NAME.includes(step.do) && isNested(other)) return other
    // A path that sync has given up on would be waited for without end.
    const awaitsTrace = (other: string) =>
      nextStep(trees, other)?.do === 'trace' && !queue.isSkipped(other, trees)
    return [...trees.sent.keys()].find((other) => isNested(other) && awaitsTrace(other))
  }

  #startOrQueue(path: string, step: Action): void {
    const { local, remote } = this.context.trees
    const isEdit = local.get(path) !== undefined && remote.get(path) !== undefined
    const tier = this.#permits.tierOf(step, NEEDS[step.do], isEdit)
    if (tier.free > 0) this.#start(path, step, tier)
    else tier.waiting.add(path)
  }

  #start(path: string, step: Action, tier: Tier): void {
    const { queue, executor, rehashes, wakeUp } = this.context
    const paths = 'from' in step ? [path, step.from] : [path]
    const { signal } = this.#interruption
    for (const each of paths) this.running.set(each, step)
    tier.free--
    const work = executor.run(path, step, signal).then(
      // Hashing and tracing only prepare another step, so their success does not clear that step's failure.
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
        if (step.do !== 'hashLocal') rehashes.noteBusy()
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
