import { isWithin } from '../../../protocol/names.ts'
import type { OfferFollower } from '../direct/offer-follower.ts'
import type { RehashScheduler } from '../local/rehash-scheduler.ts'
import { nextStep } from '../plan/planner.ts'
import type { Obstacle, WorkQueue } from '../plan/work-queue.ts'
import type { Lane } from './dispatcher.ts'
import type { Action, Executor } from './executor.ts'
import type { Need } from './shortage.ts'
import type { StepContext } from './transfers.ts'

/** The steps that give a name to a file or a folder, or decide which of the two gets it. */
const CLAIMS_NAME: Action['do'][] = [
  'noteEdit',
  'notePrivacy',
  'noteRename',
  'setLocalAside',
  'setRemoteAside',
]
/** These act on what is missing, or on several paths at once. So they must not follow half of a change. */
const NEEDS_ALL_NEWS: Action['do'][] = ['removeLocal', 'setLocalAside', 'setRemoteAside']

interface DirectoryLaneContext extends StepContext {
  executor: Executor
  rehashes: RehashScheduler
  offers: OfferFollower
}

/** The planner's steps: they make edits of the user's changes, and bring other members' edits into the directory. */
export class DirectoryLane implements Lane<Action> {
  readonly queue: WorkQueue

  constructor(private readonly context: DirectoryLaneContext) {
    this.queue = context.queue
  }

  release(): void {
    if (this.#hasAllNews) this.queue.release('news')
  }

  plan(path: string): Action | undefined {
    const { trees, queue } = this.context
    const step = nextStep(trees, path)
    queue.skips.delete(path)
    if (step && step.do !== 'wait' && step.do !== 'skip' && step.do !== 'record') return step
    queue.failures.delete(path)
    if (step?.do === 'skip') queue.skips.set(path, step.reason)
    if (step?.do === 'record') trees.record(path, step.synced)
    else if (step?.on !== undefined) queue.park(path, { path: step.on })
    return undefined
  }

  needOf(path: string, step: Action): Need | undefined {
    if (step.do === 'setRemoteAside') return 'write'
    if (step.do === 'download') return this.context.sources.canGive(path, step.remote) ? undefined : 'read'
    return step.do === 'hashRemote' ? 'read' : undefined
  }

  findOtherWay(path: string): boolean {
    return this.context.trees.replica.passOverStore(path)
  }

  obstacleOf(path: string, step: Action, running: ReadonlyMap<string, Action>): Obstacle | undefined {
    // The user may have put a file in place of a folder while sync read it, or the reverse.
    if (CLAIMS_NAME.includes(step.do))
      for (const [other, { do: name }] of running)
        if (CLAIMS_NAME.includes(name) && (isWithin(other, path) || isWithin(path, other)))
          return { path: other }
    return NEEDS_ALL_NEWS.includes(step.do) && !this.#hasAllNews ? 'news' : undefined
  }

  weightOf(path: string, step: Action) {
    const { local, remote } = this.context.trees
    const isEdit = local.get(path) !== undefined && remote.get(path) !== undefined
    if (step.do === 'noteEdit' || step.do === 'hashLocal')
      return { size: step.local.size, isEdit, isLocal: true }
    return { size: step.do === 'download' || step.do === 'hashRemote' ? step.remote.size : 0, isEdit }
  }

  async run(path: string, step: Action, signal: AbortSignal): Promise<void> {
    const { executor, queue, rehashes } = this.context
    // Hashing only prepares another step, so its success does not clear that step's failure.
    if (step.do === 'hashLocal') return executor.run(path, step, signal)
    await executor.run(path, step, signal).finally(() => rehashes.noteBusy())
    queue.failures.delete(path)
  }

  get #hasAllNews(): boolean {
    const { mirror, trees, offers } = this.context
    return (mirror.isComplete || !trees.replica.isStoreReadable) && offers.isComplete
  }
}
