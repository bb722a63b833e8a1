import {
  LOSS_WAIT_MS,
  MAX_REVIEW_WAIT_MS,
  REVIEW_MS,
  SAMPLE_BYTES,
  SAMPLE_BYTES_PER_FILE,
} from '../limits.ts'
import type { Local } from '../plan/entries.ts'
import type { Trees } from '../plan/trees.ts'
import type { LocalChanges } from './local-changes.ts'

/** Decides which files to read again though they look unchanged. The planner reads any that has no hash. */
export class RehashScheduler {
  readonly #paths = new Set<string>()
  #owedSinceMs = Infinity
  #busyAtMs = -Infinity

  constructor(
    private readonly trees: Trees,
    private readonly changes: LocalChanges,
  ) {}

  /** Second looks wait for a lull, but not for ever. */
  get dueMs(): number {
    const lullMs = Math.max(this.#owedSinceMs, this.#busyAtMs) + REVIEW_MS
    return Math.min(lullMs, this.#owedSinceMs + MAX_REVIEW_WAIT_MS)
  }

  add(path: string): void {
    this.#paths.add(path)
  }

  noteBusy(): void {
    this.#busyAtMs = performance.now()
  }

  /** Starts the second looks, if they are due. */
  review(): Promise<void> | undefined {
    const now = performance.now()
    const isOwed = this.#paths.size > 0 || this.changes.hasUnreviewed
    this.#owedSinceMs = isOwed ? Math.min(this.#owedSinceMs, now) : Infinity
    if (now < this.dueMs) return undefined
    this.#owedSinceMs = Infinity
    for (const path of this.#paths) this.#forgetHash(path)
    this.#paths.clear()
    return this.changes.review(LOSS_WAIT_MS)
  }

  /** After a full scan: the unsure files, and of the others either all or a random sample. */
  sample(takesAll: boolean): void {
    let total = 0
    for (const [, { size }] of this.trees.local) total += size + SAMPLE_BYTES_PER_FILE
    const isChosen = ({ unsure }: Local) => takesAll || unsure || Math.random() * total < SAMPLE_BYTES
    for (const [path, local] of this.trees.local) if (isChosen(local)) this.#forgetHash(path)
  }

  #forgetHash(path: string): void {
    const local = this.trees.local.get(path)
    if (local?.hash) this.trees.setLocal(path, { ...local, hash: undefined })
  }
}
