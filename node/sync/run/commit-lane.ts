import type { FolderContext } from '../context.ts'
import { CLAIM_WAIT_MS } from '../limits.ts'
import type { Commit } from '../plan/commit-planner.ts'
import { isLasting, type Obstacle, type WorkQueue } from '../plan/work-queue.ts'
import type { CommitTurns } from './commit-turns.ts'
import type { Committer } from './committer.ts'
import type { Lane } from './dispatcher.ts'
import type { Need } from './shortage.ts'

/** Brings the held edits into the store. */
export class CommitLane implements Lane<Commit> {
  readonly queue: WorkQueue
  /** The paths for which the feed has been given time to show the version that another member claims. */
  readonly #claims = new Set<string>()

  constructor(private readonly context: FolderContext & { committer: Committer; turns: CommitTurns }) {
    const { trees, commitQueue } = context
    this.queue = commitQueue
    trees.onChange((path, side) => {
      if (side === 'made' || side === 'privacy') return
      const isOfInterest =
        side === 'held' || side === 'stored' || side === 'offers' || trees.commits.unstored.has(path)
      if (isOfInterest || side === 'rules')
        for (const each of [path, ...trees.commits.tiedTo(path)]) commitQueue.touch(each)
      if (side === 'stored' && this.#claims.has(path)) commitQueue.hurry(path)
    })
  }

  release(): void {
    if (this.context.turns.isDue()) this.queue.release('turn')
  }

  plan(path: string): Commit | undefined {
    const { trees, turns, commitQueue: queue } = this.context
    const step = trees.commits.next(path, (each) => isLasting(queue.failures.get(each)))
    if (step?.do !== 'lookUp') this.#claims.delete(path)
    if (!step) turns.forget(path)
    if (!step || step.do === 'wait') queue.failures.delete(path)
    if (step?.do === 'wait') queue.park(path, { path: step.on })
    else if (
      step?.do === 'lookUp' &&
      !this.#claims.has(path) &&
      !turns.isHurried &&
      trees.replica.isStoreReadable
    ) {
      this.#claims.add(path)
      queue.postpone(path, CLAIM_WAIT_MS)
    } else return step
    return undefined
  }

  needOf(_: string, step: Commit): Need {
    return step.do === 'lookUp' ? 'read' : 'write'
  }

  obstacleOf(path: string, step: Commit): Obstacle | undefined {
    return step.do !== 'lookUp' && this.context.turns.mustWait(path, step.edit) ? 'turn' : undefined
  }

  weightOf(_: string, step: Commit) {
    if (step.do !== 'write') return { size: 0, isEdit: false }
    return { size: step.entry.size, isEdit: step.stored?.entry !== undefined }
  }

  async run(path: string, step: Commit, signal: AbortSignal): Promise<void> {
    const { committer, turns, trees, commitQueue } = this.context
    const end = step.do === 'write' ? turns.noteWrite(step.entry.size) : undefined
    try {
      await committer.run(path, step, signal)
      commitQueue.failures.delete(path)
    } finally {
      end?.()
      // Those that waited for this one, or for it to be given up.
      for (const tied of trees.commits.tiedTo(path)) commitQueue.touch(tied)
    }
  }
}
