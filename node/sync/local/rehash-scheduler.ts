import type { FolderContext } from '../context.ts'
import * as limits from '../limits.ts'
import type { Local } from '../plan/entries.ts'
import { randomFraction } from '../runtime.ts'
import type { LocalChanges } from './local-changes.ts'

/** Decides which files to read again though they look unchanged. The planner reads any that has no hash. */
export class RehashScheduler {
  #owedSinceMs = Infinity
  #busyAtMs = -Infinity

  constructor(
    private readonly context: FolderContext,
    private readonly suspects: Set<string>,
    private readonly changes: LocalChanges,
  ) {
    context.trees.onChange((path, side) => {
      const local = side === 'local' ? context.trees.local.get(path) : undefined
      if (local?.unsure && local.hash) suspects.add(path)
    })
  }

  /** A review waits until no step has run for a while, but not for ever. */
  get dueMs(): number {
    const lullMs = Math.max(this.#owedSinceMs, this.#busyAtMs) + limits.REVIEW_MS
    return Math.min(lullMs, this.#owedSinceMs + limits.MAX_REVIEW_WAIT_MS)
  }

  noteBusy(): void {
    this.#busyAtMs = this.context.clock.elapsed()
  }

  /** If a review is due, has the suspects hashed again and the displaced files checked. */
  review(): Promise<void> | undefined {
    const now = this.context.clock.elapsed()
    const isOwed = this.suspects.size > 0 || this.changes.hasUnreviewed
    this.#owedSinceMs = isOwed ? Math.min(this.#owedSinceMs, now) : Infinity
    if (now < this.dueMs) return undefined
    this.#owedSinceMs = Infinity
    this.rereadSuspects()
    return this.changes.review(limits.LOSS_WAIT_MS)
  }

  rereadSuspects(): void {
    for (const path of this.suspects) this.#forgetHash(path)
    this.suspects.clear()
  }

  /** Call after a full scan. It has the unsure files hashed again, and of the others all or a random sample. */
  sample(takesAll: boolean): void {
    const { trees, random } = this.context
    let total = 0
    for (const [, { size }] of trees.local) total += size + limits.SAMPLE_BYTES_PER_FILE
    const isChosen = ({ unsure }: Local) =>
      takesAll || unsure || randomFraction(random) * total < limits.SAMPLE_BYTES
    for (const [path, local] of trees.local) if (isChosen(local)) this.#forgetHash(path)
  }

  #forgetHash(path: string): void {
    const local = this.context.trees.local.get(path)
    if (local?.hash) this.context.trees.setLocal(path, { ...local, hash: undefined })
  }
}
