import type { Disk, RowChange } from '../environment.ts'
import { type Mark, RefusalReason } from '../schema/index.ts'
import { Locks } from '../support/locks.ts'
import type { Tables } from '../tables/tables.ts'
import { Refusal } from '../wire/refusal.ts'

/** The row that keeps a peer from voting until it is rebuilt. */
export function withoutVote({ meta }: Tables): RowChange {
  return meta.put('rebuilding', { value: 1 })
}

/**
 * Whether this peer may vote. The peer counts its durable changes, and sends the count, its mark, with every answer. If
 * a member remembers a higher count than the disk has, the disk was wiped or rolled back.
 */
export class VoteState {
  readonly #locks = new Locks()
  #begun = 0
  #durable = 0
  #generation: number
  #rebuilding: boolean
  /** The generation of the last rebuild. Marks from before it are ignored, since the rebuild made up for what was lost. */
  #rebuiltIn: number

  constructor(
    private readonly disk: Disk,
    private readonly tables: Tables,
    readonly runId: string,
  ) {
    const generation = tables.meta.intact('generation')
    this.#generation = generation?.value ?? 0
    this.#rebuiltIn = tables.meta.intact('rebuilt')?.value ?? 0
    this.#rebuilding = tables.meta.has('rebuilding') || (!generation && tables.meta.has('generation'))
  }

  get rebuilding(): boolean {
    return this.#rebuilding
  }

  get generation(): number {
    return this.#generation
  }

  /** Absent until this run has changed something: a peer that only served reads has nothing to forget. */
  get mark(): Mark | undefined {
    return this.#durable === 0
      ? undefined
      : { runId: this.runId, changes: this.#durable, generation: this.#generation }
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

  remembers({ runId, changes, generation }: Mark): boolean {
    return (
      runId === this.runId ||
      generation < this.#rebuiltIn ||
      (this.tables.runs.intact(runId)?.value ?? 0) >= changes
    )
  }

  /**
   * Stops voting because a member's mark shows a rollback. The mark's count is saved, so that the same mark cannot take
   * the vote away again after the rebuild.
   */
  lose({ runId, changes }: Mark): Promise<void> {
    const { runs } = this.tables
    return this.stopVoting(() => [
      runs.put(runId, { value: Math.max(changes, runs.intact(runId)?.value ?? 0) }),
    ])
  }

  /** Commits `changes` in the same step. */
  stopVoting(changes: () => RowChange[]): Promise<void> {
    this.#rebuilding = true
    return this.#locks.run('', async () => {
      this.#rebuilding = true
      await this.commit([withoutVote(this.tables), ...changes()])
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

  regainVote(generation: number): Promise<void> {
    return this.#locks.run('', async () => {
      const { meta } = this.tables
      const rebuiltIn = Math.max(generation, this.#rebuiltIn)
      await this.commit([meta.remove('rebuilding'), meta.put('rebuilt', { value: rebuiltIn })])
      this.#rebuiltIn = rebuiltIn
      this.#rebuilding = false
    })
  }
}
