import type { FolderContext } from '../context.ts'

export type Need = 'read' | 'write'

/** Whether too few peers are there to read the store, or to write it. Steps that need that are then held back. */
export class Shortage {
  #errors: Partial<Record<Need, unknown>> = {}

  constructor(private readonly context: FolderContext) {}

  /** The error that showed it. Without reads there are no writes either. */
  of(need: Need): unknown {
    return this.#errors.read ?? this.#errors[need]
  }

  note(need: Need, error: unknown): void {
    this.#errors[need] = error
    if (need === 'read') this.context.trees.replica.isStoreReadable = false
  }

  /** Lets the steps that were held back try again, now that reads work. Gives false if that ends no shortage. */
  end(canWrite = true): boolean {
    const { trees, queue, commitQueue } = this.context
    const { read, write } = this.#errors
    if (!read && !(canWrite && write)) return false
    this.#errors = { write: canWrite ? undefined : write }
    trees.replica.isStoreReadable = true
    for (const each of [queue, commitQueue]) each.release('peers')
    return true
  }
}
