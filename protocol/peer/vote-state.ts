import type { Disk, Random, RowChange } from '../environment.ts'
import { type Mark, RefusalReason } from '../schema/index.ts'
import { randomBytes, randomId } from '../support/ids.ts'
import { Locks } from '../support/locks.ts'
import type { Tables } from '../tables/tables.ts'
import { Refusal } from '../wire/refusal.ts'

/** A doubted peer may have forgotten something, and is cleared by witnesses. A rebuilding one has, and must be rebuilt. */
type Standing = 'voting' | 'doubted' | 'rebuilding'

interface Verdict {
  /** The one that the witnesses were told. */
  incarnation?: number
  /** The generation of its rebuild. Without it the peer was only cleared, which does not do for one that has forgotten. */
  rebuiltIn?: number
  provisional?: boolean
}

/** Both are values of one row, so release 0.1.0, which knows no doubt, does not vote either. */
const ROW_VALUES = { rebuilding: 1, doubted: 2 }

/** The row that keeps a peer from voting until it is rebuilt. */
export function withoutVote({ meta }: Tables): RowChange {
  return meta.put('rebuilding', { value: ROW_VALUES.rebuilding })
}

/**
 * Whether this peer may vote. The peer counts its durable changes, and sends the count, its mark, with every answer. If
 * a member remembers a higher count than the disk has, the disk was wiped or rolled back.
 */
export class VoteState {
  readonly runId: string
  readonly #locks = new Locks()
  #begun = 0
  #durable = 0
  #generation: number
  #standing: Standing
  #incarnation: number
  #isProvisional: boolean
  /** The generation of the last rebuild. Marks from before it are ignored, since the rebuild made up for what was lost. */
  #rebuiltIn: number

  constructor(
    private readonly disk: Disk,
    private readonly tables: Tables,
    private readonly random: Random,
  ) {
    const { meta } = tables
    const generation = meta.intact('generation')
    this.runId = randomId(random)
    this.#generation = generation?.value ?? 0
    this.#rebuiltIn = meta.intact('rebuilt')?.value ?? 0
    this.#incarnation = meta.intact('incarnation')?.value ?? 0
    this.#isProvisional = meta.has('provisional')
    this.#standing = !generation && meta.has('generation') ? 'rebuilding' : storedStanding(tables)
    if (this.#standing !== 'voting') this.#reincarnate()
  }

  get standing(): Standing {
    return this.#standing
  }

  /** It votes, but not on configurations. */
  get isProvisional(): boolean {
    return this.#isProvisional && this.#standing === 'voting'
  }

  get generation(): number {
    return this.#generation
  }

  /** The one that it votes as, or while it has no vote, the one that it will vote as. */
  get incarnation(): number {
    return this.#incarnation
  }

  /**
   * Absent until this run has changed something: a peer that only served reads has nothing to forget. Absent too while
   * it has no vote. It may then be running on an empty disk or a copy, and its mark would count against the true disk.
   */
  get mark(): Mark | undefined {
    return this.#durable === 0 || this.#standing !== 'voting'
      ? undefined
      : { runId: this.runId, changes: this.#durable, generation: this.#generation }
  }

  /** Makes changes durable that other members will rely on. */
  async commit(changes: RowChange[]): Promise<void> {
    const count = ++this.#begun
    await this.disk.commit([...changes, this.tables.runs.put(this.runId, { value: count })])
    this.#durable = Math.max(this.#durable, count)
  }

  /** A doubted peer may still be a witness for another, or a fleet whose homes were all moved could never start. */
  requireVote(isAskedAsWitness = false): void {
    if (this.#standing === 'rebuilding')
      throw new Refusal(RefusalReason.REBUILDING, 'it lost data and waits to be rebuilt')
    if (this.#standing === 'doubted' && !isAskedAsWitness)
      throw new Refusal(
        RefusalReason.REBUILDING,
        'its home may be a copy, and waits for other peers to clear it',
      )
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

  /** Until it is rebuilt. Commits `changes` in the same step. */
  stopVoting(changes: () => RowChange[]): Promise<void> {
    return this.#fallTo('rebuilding', changes)
  }

  /** Stops voting until it is cleared. `rival` is the incarnation of another copy that has taken its place. */
  doubt(rival = 0): Promise<void> {
    if (rival > this.#incarnation) this.#reincarnate(rival)
    return this.#fallTo('doubted', () => [])
  }

  /** Makes a peer that has no vote wait for a clearing, and not for a rebuild. Commits `changes` in the same step. */
  settleForDoubt(changes: RowChange[]): Promise<void> {
    this.#standing = 'doubted'
    return this.#fallTo('doubted', () => changes)
  }

  /**
   * Refuses every ballot of an earlier generation from now on. Commits become durable in order, so once
   * this resolves, all that was accepted from those generations can be read.
   */
  fence(generation: number, changes: RowChange[] = []): Promise<void> {
    this.#generation = Math.max(this.#generation, generation)
    return this.commit([...changes, this.tables.meta.put('generation', { value: this.#generation })])
  }

  regainVote({ incarnation = this.#incarnation, rebuiltIn, provisional = false }: Verdict): Promise<void> {
    const checkUnchanged = () => {
      if (incarnation !== this.#incarnation) throw new Refusal(RefusalReason.STALE, 'it lost its vote anew')
      if (rebuiltIn === undefined) this.requireVote(true)
    }
    return this.#locks.run('', async () => {
      const { meta } = this.tables
      const newest = Math.max(rebuiltIn ?? 0, this.#rebuiltIn)
      checkUnchanged()
      await this.commit([
        meta.remove('rebuilding'),
        meta.put('rebuilt', { value: newest }),
        provisional ? meta.put('provisional', { value: 1 }) : meta.remove('provisional'),
        meta.put('incarnation', { value: incarnation }),
      ])
      checkUnchanged()
      this.#rebuiltIn = newest
      this.#isProvisional = provisional
      this.#standing = 'voting'
    })
  }

  /** Takes effect at once, and resolves when that is durable. */
  #fallTo(standing: Exclude<Standing, 'voting'>, changes: () => RowChange[]): Promise<void> {
    const fall = () => {
      if (this.#standing === 'voting') this.#reincarnate()
      this.#standing = this.#standing === 'rebuilding' ? 'rebuilding' : standing
      return this.#standing
    }
    fall()
    return this.#locks.run('', () =>
      this.commit([this.tables.meta.put('rebuilding', { value: ROW_VALUES[fall()] }), ...changes()]),
    )
  }

  /** The step is random, so that two copies of one home do not take the same number. */
  #reincarnate(above = this.#incarnation): void {
    this.#incarnation = above + 1 + randomBytes(this.random, 4).readUInt32BE()
  }
}

export function storedStanding({ meta }: Tables): Standing {
  if (!meta.has('rebuilding')) return 'voting'
  return meta.intact('rebuilding')?.value === ROW_VALUES.doubted ? 'doubted' : 'rebuilding'
}
