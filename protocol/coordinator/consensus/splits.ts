/**
 * An object is split if two different records were decided for one of its steps. That takes a rollback that nobody
 * could see, such as a disk image put back, or a use of `--force`. Each of the two records begins a branch.
 */
import { conflictPath } from '../../conflict-names.ts'
import { SPLIT_LOOKBACK_STEPS } from '../../limits.ts'
import { contradicts, isConfigurationId } from '../../records.ts'
import type { ObjectRecord } from '../../schema/index.ts'
import type { Context } from '../context.ts'
import { mergedState, type Scanned, seatsBehind } from './scan.ts'

/** The peers that skipped steps of the object, and whose histories have not been compared with the others' since. */
function seatsUnconfirmed({ states }: Scanned): number[] {
  return [...states].flatMap(([seat, state]) => (state?.unconfirmedStep ? seat : []))
}

export interface Split {
  /** The last record of each branch, the furthest first. If a history has gaps, one may be from the middle of a branch. */
  branches: ObjectRecord[]
  /** The records from the step at which the branches part, as far as they were read. */
  records: ObjectRecord[]
}

/** Compares the peers' histories, unless their newest records show that they are all on one branch. */
export async function findSplit(
  context: Context,
  scanned: Scanned,
  signal?: AbortSignal,
): Promise<Split | undefined> {
  const { committed, isSplit } = mergedState(scanned)
  const { historyFloor } = committed
  const newest = newestRecords(scanned)
  const hasGap = newest.some(({ step }) => step < committed.step - 1) || seatsUnconfirmed(scanned).length > 0
  if (isConfigurationId(scanned.objectId) || !(isSplit || hasGap)) return undefined
  const past = await pastRecords(context, scanned, historyFloor, signal)
  const byId = new Map([...past, ...newest].map((record) => [record.writeId, record]))
  const records = [...byId.values()].filter((record) => record.step >= historyFloor)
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

/** The steps around those at which a peer stands, or skipped. A branch begins no later. */
async function pastRecords({ peers }: Context, scanned: Scanned, floor: number, signal?: AbortSignal) {
  const { objectId, states } = scanned
  const standing = newestRecords(scanned).map(({ step }) => step)
  const skipped = [...states.values()].flatMap((state) => state?.unconfirmedStep ?? [])
  const firstStep = Math.min(...standing, ...skipped) - SPLIT_LOOKBACK_STEPS
  // A peer notes only its first skip, and may have skipped again since.
  const lastStep = skipped.length > 0 ? Math.max(...standing) : Math.min(...standing) + 1
  const past: ObjectRecord[] = []
  for (let fromStep = Math.max(floor, firstStep); fromStep <= lastStep; ) {
    const { answers } = await peers.poll('history', { objectId, fromStep }, [...states.keys()]).all(signal)
    const pages = [...answers.values()]
    const ends = pages.map(({ records, more }) =>
      more ? (records.at(-1)?.record?.step ?? fromStep) : Infinity,
    )
    for (const { record } of pages.flatMap(({ records }) => records))
      if (record?.objectId === objectId && record.step <= lastStep) past.push(record)
    fromStep = Math.max(fromStep, Math.min(...ends)) + 1
  }
  return past
}

/** For an object that `findSplit` has passed: tells the record to the peers that lack it, or that wait to hear so. */
export async function tellBehind(
  { peers }: Context,
  scanned: Scanned,
  record: ObjectRecord,
  signal?: AbortSignal,
) {
  const seats = new Set([...seatsBehind(scanned, record), ...seatsUnconfirmed(scanned)])
  await peers.poll('commit', { record, holder: '', confirms: true }, [...seats]).all(signal)
}
