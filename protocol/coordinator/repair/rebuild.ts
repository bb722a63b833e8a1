import type { ScrubOptions } from '../../api.ts'
import { MAX_REBUILD_PASSES, OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { exists, holdersOf, movesAfter } from '../../records.ts'
import { type ObjectRecord, RefusalReason } from '../../schema/index.ts'
import { forEach } from '../../support/waiting.ts'
import { mergedState, type Scanned, scan } from '../consensus/scan.ts'
import { viewOf } from '../consensus/views.ts'
import { type Context, type Operation, shapedFor } from '../context.ts'
import { generationAfter } from './fencing.ts'
import { RecordRebuild } from './rebuild-records.ts'

/**
 * Rebuilds peers that were wiped, restored from a backup or put in another's slot: first the records, then the symbols,
 * then the vote. A scrub writes the symbols, and tells this class what it could not repair. The vote comes last because
 * removing a peer assumes that every voter is complete, and because only a peer with no vote has its rebuild resumed.
 */
export class Rebuild {
  readonly #started: RecordRebuild[] = []
  /** By name: the peers that may still get their vote. */
  readonly #candidates = new Set<string>()
  /** By object id: a step whose body is beyond repair, so that a rebuilt peer need not hold it. */
  readonly #lost = new Map<string, number>()

  constructor(
    private readonly context: Context,
    private readonly options: ScrubOptions,
  ) {}

  get seats(): number[] {
    return this.#started.map(({ seat }) => seat)
  }

  /** Begins a peer's rebuild by copying every record to it. */
  async add(seat: number): Promise<void> {
    const records = await RecordRebuild.begin(this.context, seat, this.options)
    await records.copyAll(this.options)
    this.#started.push(records)
    this.#candidates.add(this.context.peers.name(seat))
  }

  giveUpOn(name: string): void {
    this.#candidates.delete(name)
  }

  noteLost(scanned: Scanned): void {
    if (this.#candidates.size > 0) this.#lost.set(scanned.objectId, mergedState(scanned).committed.step)
  }

  /**
   * Asks the candidates about every body, and has `fill` repair what they lack. One pass of a scrub is no proof:
   * a peer may miss a question, a write may overtake it, and a rename can move a body to an id already passed.
   */
  async closeGaps(operation: Operation, fill: (objectId: string, lacking: string[]) => Promise<void>) {
    const { context, signal } = operation
    let renamesBefore: number | undefined
    for (let pass = 1; this.#candidates.size > 0; pass++) {
      const gapped = new Set<string>()
      let renames = 0
      await forEach(scan(context, { signal }), OBJECTS_IN_FLIGHT, async (scanned) => {
        if (mergedState(scanned).committed.step <= (this.#lost.get(scanned.objectId) ?? -1)) return
        const { record } = await viewOf(operation, scanned)
        renames += movesAfter(record)
        const lacking = exists(record) ? await this.#findLacking(record) : []
        for (const name of lacking) gapped.add(name)
        if (lacking.length > 0) await fill(record.objectId, lacking)
      })
      if (gapped.size === 0 && renames === renamesBefore) return
      renamesBefore = renames
      if (pass < MAX_REBUILD_PASSES) continue
      // Stop even if renames go on: a body is missed only if it was renamed past the scan in every pass.
      for (const name of gapped) this.giveUpOn(name)
      return
    }
  }

  /** Rejects if the peer may lack a symbol, unless the rebuild is forced. */
  async grantVote(seat: number): Promise<void> {
    const isComplete = this.#candidates.has(this.context.peers.name(seat))
    if (!isComplete && !this.options.force) throw new Error('the peer may lack a symbol')
    await this.#started.find((records) => records.seat === seat)?.finish()
  }

  async #findLacking(record: ObjectRecord): Promise<string[]> {
    const { peers } = shapedFor(this.context, record)
    const slots = holdersOf(record, peers.slots).filter((slot) => this.#candidates.has(peers.name(slot)))
    const { refusals } = await peers.poll('symbol', { record, ranges: [] }, slots).all(this.options.signal)
    for (const [slot, { reason }] of refusals) {
      // STALE also means missing: the symbol cannot be too new, since no write reaches a peer with no vote.
      const isLacking = reason === RefusalReason.DAMAGED || reason === RefusalReason.STALE
      if (!isLacking) this.giveUpOn(peers.name(slot))
    }
    return peers.names(refusals.keys()).filter((name) => this.#candidates.has(name))
  }
}

/** Lets rolled-back peers vote with what they hold, when there is nobody left to rebuild them from. */
export async function trustAsIs({ peers, clock }: Context, seats: number[], signal?: AbortSignal) {
  const pings = await peers.poll('ping', {}, seats).all(signal)
  for (const [seat, ping] of pings.answers)
    await peers.ask(seat, 'reinstate', {
      runId: ping.runId,
      generation: generationAfter([ping], clock),
      done: true,
    })
}
