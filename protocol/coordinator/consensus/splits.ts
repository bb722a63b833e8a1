/**
 * An object is split if two different records were decided for one of its steps. That takes a rollback that nobody
 * could see, such as a disk image put back, or a use of `--force`. Each of the two records begins a branch.
 */
import { conflictPath } from '../../conflict-names.ts'
import { SPLIT_LOOKBACK_STEPS } from '../../limits.ts'
import { contradicts, isConfigurationId } from '../../records.ts'
import type { ObjectRecord } from '../../schema/index.ts'
import type { Context } from '../context.ts'
import { splitError } from './consensus.ts'
import { mergedState, type Scanned, seatsBehind } from './scan.ts'

export interface Split {
  /** The last record of each branch, the furthest first. If a history has gaps, one may be from the middle of a branch. */
  branches: ObjectRecord[]
  /** The records from the step at which the branches part, as far as they were read. */
  records: ObjectRecord[]
}

/** What a comparison of the peers' histories of one object has shown. */
export interface Comparison {
  split?: Split
  /** All the peers that were heard are on one branch. Neither is set if the records that could tell were out of reach. */
  isOneBranch?: boolean
}

/** Asks for no history if the peers' newest records show that they are all on one branch. */
export async function compareHistories(
  context: Context,
  scanned: Scanned,
  signal?: AbortSignal,
): Promise<Comparison> {
  const { committed, isSplit } = mergedState(scanned)
  const { historyFloor } = committed
  const newest = newestRecords(scanned)
  const skipped = [...scanned.states.values()].flatMap((state) => state?.unconfirmedStep ?? [])
  const lagging = newest.map(({ step }) => step).filter((step) => step < committed.step - 1)
  const gaps = [...skipped, ...lagging].filter((step) => step >= historyFloor)
  if (isConfigurationId(scanned.objectId) || !(isSplit || gaps.length > 0)) return { isOneBranch: true }

  const firstStep = Math.max(historyFloor, Math.min(committed.step, ...gaps) - SPLIT_LOOKBACK_STEPS)
  // A peer notes only its first skip, and may have skipped again since.
  const lastStep = isSplit || skipped.length > 0 ? committed.step : Math.max(...gaps) + 1
  const { past, isFromAll } = await pastRecords(context, scanned, { firstStep, lastStep }, signal)
  const byId = new Map([...past, ...newest].map((record) => [record.writeId, record]))
  const records = [...byId.values()].filter((record) => record.step >= historyFloor)
  const split = splitAmong(records, newest)
  if (split) return { split }
  return { isOneBranch: isFromAll || gaps.every((gap) => records.some(({ step }) => step === gap + 1)) }
}

/** For work that ends the object's history, and with it any branch that has not been kept. */
export async function refuseSplit(context: Context, scanned: Scanned, signal?: AbortSignal): Promise<void> {
  if ((await compareHistories(context, scanned, signal)).split) throw splitError('an object')
}

function splitAmong(records: ObjectRecord[], newest: ObjectRecord[]): Split | undefined {
  const byStep = new Map<number, ObjectRecord[]>()
  for (const record of records) byStep.set(record.step, [...(byStep.get(record.step) ?? []), record])
  const at = (wanted: number) => byStep.get(wanted) ?? []

  const isContested = (record: ObjectRecord) =>
    [...at(record.step), ...at(record.step + 1)].some((other) => contradicts(other, record))
  const firstContested = records
    .filter(isContested)
    .reduce((least, each) => Math.min(least, each.step), Infinity)
  // A record of release 0.1.0 does not say which it follows.
  const isFollowed = (record: ObjectRecord) =>
    at(record.step + 1).some((next) =>
      next.follows === undefined ? at(record.step).length === 1 : !contradicts(next, record),
    )
  const isLast = (record: ObjectRecord) =>
    !isFollowed(record) && (isContested(record) || newest.some(({ writeId }) => writeId === record.writeId))
  const parted = records.filter((record) => record.step >= firstContested)
  const branches = parted.filter(isLast).sort((a, b) => b.step - a.step || (a.writeId < b.writeId ? -1 : 1))
  return branches.length > 0 ? { branches, records: parted } : undefined
}

/** The name for a branch that does not keep the object's. It comes from the record alone, so all members choose the same. */
export function branchName(name: string, { writeId, version }: ObjectRecord): string {
  return conflictPath(name, { author: `split-${writeId.slice(0, 8)}`, version, prefix: '' }, () => false)
}

/** The object as every peer that is there has it. */
export async function readEverywhere(
  { peers }: Context,
  objectId: string,
  signal?: AbortSignal,
): Promise<Scanned> {
  const seats = peers.seats.filter((seat) => peers.isResponsive(seat))
  const { answers } = await peers.poll('read', { objectId }, seats).all(signal)
  return { objectId, states: answers }
}

function newestRecords({ states }: Scanned): ObjectRecord[] {
  return [...states.values()].flatMap((state) => (state?.committed?.step ? state.committed : []))
}

async function pastRecords(
  { peers }: Context,
  { objectId, states }: Scanned,
  { firstStep, lastStep }: { firstStep: number; lastStep: number },
  signal?: AbortSignal,
) {
  const past: ObjectRecord[] = []
  let isFromAll = true
  for (let fromStep = firstStep; fromStep <= lastStep; ) {
    const { answers } = await peers.poll('history', { objectId, fromStep }, [...states.keys()]).all(signal)
    isFromAll &&= peers.seats.every((seat) => answers.has(seat) || !peers.link(seat))
    const pages = [...answers.values()]
    const ends = pages.map(({ records, more }) =>
      more ? (records.at(-1)?.record?.step ?? fromStep) : Infinity,
    )
    for (const { record } of pages.flatMap(({ records }) => records))
      if (record?.objectId === objectId && record.step <= lastStep) past.push(record)
    fromStep = Math.max(fromStep, Math.min(...ends)) + 1
  }
  return { past, isFromAll }
}

/** Tells the record of an object that is not split to the peers that lack it, and to those that wait for the comparison. */
export async function tellBehind(
  { peers }: Context,
  scanned: Scanned,
  { record, isOneBranch: confirms }: Comparison & { record: ObjectRecord },
  signal?: AbortSignal,
) {
  const waiting = [...scanned.states].flatMap(([seat, state]) =>
    confirms && state?.unconfirmedStep ? seat : [],
  )
  const seats = new Set([...seatsBehind(scanned, record), ...waiting])
  await peers.poll('commit', { record, holder: '', confirms }, [...seats]).all(signal)
}
