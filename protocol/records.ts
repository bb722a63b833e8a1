import type { Configuration } from './configuration.ts'
import {
  type Ballot,
  type Holding,
  type ObjectRecord,
  type ObjectState,
  RecordState,
} from './schema/index.ts'
import { sortable } from './support/ids.ts'

export const NO_HOLDING: Holding = { writeId: '', length: 0 }
export const NO_BALLOT: Ballot = { term: 0, generation: 0, round: 0, proposer: '' }
/** No object's id, a keyed hash, will begin with so many zeros. The rest is the epoch that the record decides. */
const CONFIGURATION_PREFIX = '0'.repeat(18)

/** The record of a name that was never used. */
export function unusedRecord(objectId: string): ObjectRecord {
  return {
    objectId,
    step: 0,
    writeId: '',
    version: 0,
    state: RecordState.DELETED,
    bodyId: '',
    revision: 0,
    holdings: [],
    codedIn: 0,
    keyEpoch: 0,
    sealed: new Uint8Array(0),
    moves: 0,
    freshSlack: false,
    historyFloor: 0,
  }
}

/** The next step, changing nothing. Every other proposal starts as this. */
export function successor(base: ObjectRecord, writeId: string): ObjectRecord {
  return { ...base, step: base.step + 1, writeId, follows: base.step === 0 ? undefined : shortId(base) }
}

/** Whether two committed records cannot both be of one history, because `later` stands beside `earlier` or follows another. */
export function contradicts(later: ObjectRecord, earlier: ObjectRecord): boolean {
  if (later.step === earlier.step) return later.writeId !== earlier.writeId
  const isNext = later.step === earlier.step + 1 && earlier.step >= later.historyFloor
  return isNext && later.follows !== undefined && later.follows !== shortId(earlier)
}

function shortId({ writeId }: ObjectRecord): number {
  return Number.parseInt(writeId.slice(0, 8), 16)
}

export function exists(record: ObjectRecord): boolean {
  return record.state === RecordState.LIVE || record.state === RecordState.FROZEN
}

/** Whether the record's body waits to be switched, or would if the record were ever decided. */
export function isOutdated(record: ObjectRecord | undefined, { codedIn = 1 }: Configuration): boolean {
  return record !== undefined && exists(record) && record.codedIn !== codedIn
}

/** A configuration is decided like an object, as the first step under an id of its own. */
export function configurationId(epoch: number): string {
  return CONFIGURATION_PREFIX + sortable(epoch)
}

export function isConfigurationId(objectId: string): boolean {
  return objectId.startsWith(CONFIGURATION_PREFIX)
}

export function holdsBody(record: ObjectRecord, bodyId: string): boolean {
  return exists(record) && record.bodyId === bodyId
}

export function holdingOf(record: ObjectRecord, slot: number | undefined): Holding {
  return record.holdings[slot ?? -1] ?? NO_HOLDING
}

/** Those of the slots that were ever sent a symbol of the record's body. */
export function holdersOf(record: ObjectRecord, slots: readonly number[]): number[] {
  return slots.filter((slot) => holdingOf(record, slot).writeId !== '')
}

/** The `moves` of a record that puts a body under this record's name. */
export function movesAfter(base: ObjectRecord): number {
  return base.moves + (base.state === RecordState.MOVED ? 1 : 0)
}

/**
 * What a deletion starts from if it deletes no body. Peers free the body that a deletion names, and the body that a
 * MOVED record names lives on under another name.
 */
export function withoutBody(base: ObjectRecord): ObjectRecord {
  const moves = movesAfter(base)
  return { ...base, state: RecordState.DELETED, bodyId: '', holdings: [], movingTo: undefined, moves }
}

export function compareBallots(a: Ballot = NO_BALLOT, b: Ballot = NO_BALLOT): number {
  if (a.term !== b.term) return a.term - b.term
  if (a.generation !== b.generation) return a.generation - b.generation
  if (a.round !== b.round) return a.round - b.round
  return a.proposer === b.proposer ? 0 : a.proposer < b.proposer ? -1 : 1
}

export function higherBallot(a: Ballot = NO_BALLOT, b: Ballot = NO_BALLOT): Ballot {
  return compareBallots(a, b) >= 0 ? a : b
}

/** What several peers' states add up to: the newest commit, and the strongest proposal for the next step. */
export function mergeStates(objectId: string, states: Iterable<ObjectState | undefined>): MergedState {
  const all = [...states].filter((state) => state !== undefined)
  let committed = unusedRecord(objectId)
  for (const state of all) {
    if (state.committed && state.committed.step > committed.step) committed = state.committed
  }
  const isSplit = all.some((state) => state.committed && contradicts(committed, state.committed))
  let merged: MergedState = isSplit ? { committed, isSplit } : { committed }
  for (const { accepted, acceptedBallot } of all) {
    if (accepted?.step !== committed.step + 1) continue
    if (!merged.accepted || compareBallots(acceptedBallot, merged.acceptedBallot) > 0) {
      merged = { ...merged, accepted, acceptedBallot }
    }
  }
  return merged
}

export interface MergedState {
  committed: ObjectRecord
  accepted?: ObjectRecord
  acceptedBallot?: Ballot
  /** The committed records contradict each other. */
  isSplit?: boolean
}
