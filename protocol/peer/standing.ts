import type { Disk, RowChange } from '../environment.ts'
import { Refusal } from '../refusal.ts'
import { type Ballot, type Mark, RefusalReason } from '../schema/index.ts'
import { Locks } from '../support/locks.ts'
import type { Tables } from './rows.ts'

/**
 * Whether this peer may vote. It counts its own changes and tells the count to whoever asks anything.
 * If a member remembers a count that the disk does not, the disk was wiped or rolled back.
 */
export class Standing {
  readonly #locks = new Locks()
  #begun = 0
  #durable = 0
  #generation: number
  #rebuilding: boolean

  constructor(
    private readonly disk: Disk,
    private readonly tables: Tables,
    readonly runId: string,
  ) {
    const generation = tables.meta.intact('generation')
    this.#generation = generation?.value ?? 0
    this.#rebuilding = tables.meta.has('rebuilding') || (!generation && tables.meta.has('generation'))
  }

  get rebuilding(): boolean {
    return this.#rebuilding
  }

  get generation(): number {
    return this.#generation
  }

  /** What this peer has promised for every object at once. */
  get floor(): Ballot {
    return { generation: this.#generation, round: 0, proposer: '' }
  }

  /** Absent until this run has changed something: a peer that only served reads has nothing to forget. */
  get mark(): Mark | undefined {
    return this.#durable === 0 ? undefined : { runId: this.runId, changes: this.#durable }
  }

  /** Makes changes durable that other members will rely on. */
  async commit(changes: RowChange[]): Promise<void> {
    const count = ++this.#begun
    await this.disk.commit([...changes, this.tables.runs.put(this.runId, { value: count })])
    this.#durable = Math.max(this.#durable, count)
  }

  requireVote(): void {
    if (this.#rebuilding) throw new Refusal(RefusalReason.REBUILDING, 'it lost data and waits to be rebuilt')
  }

  remembers({ runId, changes }: Mark): boolean {
    return runId === this.runId || (this.tables.runs.intact(runId)?.value ?? 0) >= changes
  }

  /** Stops voting. The mark is noted, so that it does not undo the rebuild that it causes. */
  lose({ runId, changes }: Mark): Promise<void> {
    this.#rebuilding = true
    return this.#locks.run('', async () => {
      const noted = Math.max(changes, this.tables.runs.intact(runId)?.value ?? 0)
      this.#rebuilding = true
      await this.commit([
        this.tables.meta.put('rebuilding', { value: 1 }),
        this.tables.runs.put(runId, { value: noted }),
      ])
    })
  }

  /**
   * Refuses every ballot of an earlier generation from now on. Commits become durable in order, so once
   * this resolves, all that was accepted from those generations can be read.
   */
  fence(generation: number): Promise<void> {
    this.#generation = Math.max(this.#generation, generation)
    return this.commit([this.tables.meta.put('generation', { value: this.#generation })])
  }

  regainVote(): Promise<void> {
    return this.#locks.run('', async () => {
      await this.commit([this.tables.meta.remove('rebuilding')])
      this.#rebuilding = false
    })
  }
}
