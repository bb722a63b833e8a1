import type { Configuration } from '../configuration.ts'
import type { RowChange } from '../environment.ts'
import {
  compareBallots,
  contradicts,
  higherBallot,
  isConfigurationId,
  isOutdated,
  mergeStates,
  NO_BALLOT,
  unusedRecord,
} from '../records.ts'
import {
  type AcceptReply,
  type Ballot,
  type MoveRequest,
  type ObjectRecord,
  type ObjectState,
  RecordState,
  RefusalReason,
} from '../schema/index.ts'
import { extended } from '../support/extended.ts'
import { sortable } from '../support/ids.ts'
import { Locks } from '../support/locks.ts'
import { diskFull, Refusal } from '../wire/refusal.ts'
import { noteDroppedBodies } from './orphans.ts'
import type { Storage } from './storage.ts'

type State = ObjectState & { committed: ObjectRecord }

/** A Paxos acceptor for every object. Whatever it answers is on disk first. */
export class Acceptor {
  readonly #locks = new Locks()

  constructor(
    private readonly storage: Storage,
    private readonly onChange: (objectId: string, isCommit: boolean) => void,
  ) {}

  readonly intactState = (objectId: string): ObjectState | undefined =>
    this.#shown(this.storage.tables.objects.intact(objectId))

  /** Throws for a corrupt row: a peer that has lost an object's promises must not vote on it. */
  state(objectId: string): State {
    const state = this.#shown(this.storage.tables.objects.get(objectId))
    return { ...state, committed: state?.committed ?? unusedRecord(objectId) }
  }

  prepare(objectId: string, ballot: Ballot): Promise<State> {
    return this.#locks.run(objectId, async () => {
      const before = this.state(objectId)
      const promised = this.#promised(before)
      if (compareBallots(ballot, promised) <= 0) return { ...before, promised }
      const after = extended(before, { promised: ballot })
      await this.#save(before, after)
      return after
    })
  }

  accept(base: ObjectRecord, record: ObjectRecord, ballot: Ballot): Promise<AcceptReply> {
    return this.#locks.run(record.objectId, async () => {
      const before = this.state(record.objectId)
      const promised = this.#promised(before)
      if (before.committed.step > base.step || compareBallots(ballot, promised) < 0) {
        return { accepted: false, promised }
      }
      const { configuration } = this.storage.place
      if (
        isVoid(record, configuration) ||
        (isOutdated(record, configuration) && configuration.former?.closing)
      )
        throw new Refusal(RefusalReason.STALE, 'it waits for a reshape to finish')
      const { committed } = knowing(before, base)
      await this.#save(before, { committed, promised: ballot, accepted: record, acceptedBallot: ballot })
      return { accepted: true, promised: ballot }
    })
  }

  /** Notes a committed record, unless a later one is known. `isConfirmed`: it is known to descend from this peer's. */
  learn(record: ObjectRecord, isConfirmed = false): Promise<void> {
    return this.#locks.run(record.objectId, async () => {
      const before = this.state(record.objectId)
      const { committed, unconfirmedStep = Infinity } = before
      if (record.step > committed.step || (isConfirmed && unconfirmedStep < record.step))
        await this.#save(before, knowing(before, record), isConfirmed ? record.step : 0)
      else await this.#keepPastRename(record)
    })
  }

  /** Merges in the state of r other peers, to make up for what this peer has lost. */
  reinstate(objectId: string, others: ObjectState): Promise<void> {
    return this.#locks.run(objectId, async () => {
      const own = this.intactState(objectId) ?? {}
      const merged = mergeStates(objectId, [own, others])
      const promised = higherBallot(own.promised, merged.acceptedBallot)
      const before = { ...own, committed: own.committed ?? unusedRecord(objectId), accepted: undefined }
      await this.#save(before, { ...merged, promised })
      if (others.committed) await this.#keepPastRename(others.committed)
    })
  }

  /** Keeps a MOVED record even if later records are known, because a peer that was away during the rename may need it. */
  async #keepPastRename(record: ObjectRecord): Promise<void> {
    const { tables, voteState } = this.storage
    if (record.state === RecordState.MOVED && !tables.moves.intact(moveKey(record)))
      await voteState.commit([tables.moves.put(moveKey(record), record)])
  }

  #promised(state: State): Ballot {
    const { place, voteState } = this.storage
    const floor = { ...NO_BALLOT, term: place.configuration.term ?? 0, generation: voteState.generation }
    return higherBallot(state.promised, floor)
  }

  #shown(state: ObjectState | undefined): ObjectState | undefined {
    if (!isVoid(state?.accepted, this.storage.place.configuration)) return state
    return { ...state, accepted: undefined, acceptedBallot: undefined }
  }

  async #save(before: State, after: State, confirmedStep = 0): Promise<void> {
    const { tables, voteState, disk } = this.storage
    // An object's row stays for good, so new objects must not take the last of the space, which deletions need.
    const isNew =
      !before.promised && before.committed.step === 0 && !isConfigurationId(after.committed.objectId)
    // A doubted peer may dip into that, because it cannot delete until it has been given the records that it lacks.
    if (isNew && voteState.standing !== 'doubted' && !(await disk.hasRoom(0, 'record'))) throw diskFull()
    const unconfirmedStep = unconfirmedAfter(before, after.committed, confirmedStep)
    const row = unconfirmedStep === after.unconfirmedStep ? after : { ...after, unconfirmedStep }
    const changes = [tables.objects.put(after.committed.objectId, row)]
    if (after.committed.step > before.committed.step)
      changes.push(...this.#supersede(before.committed, after.committed))
    await voteState.commit(changes)
    const isCommit = after.committed.step > before.committed.step
    if (isCommit || after.accepted !== before.accepted) this.onChange(after.committed.objectId, isCommit)
  }

  #supersede(old: ObjectRecord, next: ObjectRecord): RowChange[] {
    const { tables, clock } = this.storage
    const changes = noteDroppedBodies(this.storage, old, next)
    if (old.step > 0) {
      const key = `${old.objectId}/${sortable(old.step)}`
      const supersededMs = Math.max(0, clock.now())
      changes.push(
        tables.history.put(key, { record: old, supersededMs }),
        tables.expiringRecords.add(`${sortable(supersededMs)}/${key}`),
      )
    }
    if (next.state === RecordState.MOVED) changes.push(tables.moves.put(moveKey(next), next))
    return changes
  }
}

export function moveKey({ objectId, moves }: MoveRequest): string {
  return `${objectId}/${sortable(moves)}`
}

/** A peer that skips steps cannot tell whether it is on another branch of a split, so it notes where it skipped from. */
function unconfirmedAfter(
  { committed, unconfirmedStep }: State,
  next: ObjectRecord,
  confirmedStep: number,
): number | undefined {
  // If it has moved on since the comparison, it may have skipped again.
  if (confirmedStep > 0) return confirmedStep < next.step ? confirmedStep : undefined
  if (unconfirmedStep !== undefined && unconfirmedStep >= next.historyFloor) return unconfirmedStep
  const skips = next.step > committed.step + 1 || (next.step > committed.step && contradicts(next, committed))
  return skips && committed.step >= Math.max(1, next.historyFloor) ? committed.step : undefined
}

/** The promise outlives the step: it is per object, and never reset. */
function knowing(state: State, committed: ObjectRecord): State {
  return committed.step > state.committed.step ? { committed, promised: state.promised } : state
}

/**
 * Whether the proposal is in a code that a finished reshape has replaced. It can be ignored, because a reshape ends
 * only on proof that no such proposal was chosen.
 */
function isVoid(proposal: ObjectRecord | undefined, configuration: Configuration): boolean {
  return isOutdated(proposal, configuration) && proposal?.codedIn !== configuration.former?.codedIn
}
