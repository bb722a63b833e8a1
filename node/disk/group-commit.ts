import { ignore } from '../../protocol/support/waiting.ts'

/** Gathers changes to rows and writes them in batches, one batch at a time, so that many callers share one flush. */
export class GroupCommit<Value> {
  /** The next batch. Of several changes to one row, it keeps only the last. */
  pending = new Map<string, Value>()
  /** Batches that were closed early, and wait for their turn. */
  readonly #closed: Map<string, Value>[] = []
  #next: Promise<void> | undefined
  #lastTurn: Promise<unknown> = Promise.resolve()

  /** `linger` runs before each batch is closed, and gives more changes the time to join it. */
  constructor(
    private readonly linger: () => Promise<unknown> | undefined,
    private readonly write: (batch: Map<string, Value>) => Promise<void>,
  ) {}

  /** Resolves once the changes that are pending now have been written. */
  commit(): Promise<void> {
    this.#next ??= this.betweenBatches(async () => {
      await this.linger()
      return this.write(this.#closed.shift() ?? this.#takePending())
    })
    return this.#next
  }

  /** Later changes go into a batch of their own. */
  closeBatch(): void {
    if (this.#next) this.#closed.push(this.#takePending())
  }

  /** Runs `task` after the batches that were asked for so far, and before any later one. */
  betweenBatches(task: () => Promise<void> | void): Promise<void> {
    const turn = this.#lastTurn.then(task)
    this.#lastTurn = turn.catch(ignore)
    return turn
  }

  #takePending(): Map<string, Value> {
    const batch = this.pending
    this.pending = new Map()
    this.#next = undefined
    return batch
  }
}
