import type { HistoryEntry } from '../../api.ts'
import { unpackAttributes } from '../../attributes.ts'
import { exists } from '../../records.ts'
import { type ObjectRecord, RecordState } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { type Context, findShape } from '../context.ts'

/** One record for each version still kept, newest first, starting with `current`. */
export async function keptVersions(
  context: Context,
  current: ObjectRecord,
  signal?: AbortSignal,
): Promise<ObjectRecord[]> {
  const byVersion = new Map<number, ObjectRecord>()
  const expired = new Set<number>()
  // Every record was noted by w peers before the next was decided, so any r peers have them all.
  for (let fromStep = current.historyFloor; fromStep < current.step; ) {
    const question = { objectId: current.objectId, fromStep }
    const poll = await context.peers.quorum('history', question, 'read', signal)
    const pages = [...poll.answers.values()]
    for (const { record, expired: isExpired } of pages.flatMap(({ records }) => records)) {
      if (!record || record.step >= current.step) continue
      if (isExpired) expired.add(record.step)
      if (record.step > (byVersion.get(record.version)?.step ?? 0)) byVersion.set(record.version, record)
    }
    const ends = pages.map(({ records, more }) =>
      more ? (records.at(-1)?.record?.step ?? fromStep) : Infinity,
    )
    fromStep = Math.max(fromStep, Math.min(...ends)) + 1
  }
  byVersion.set(current.version, current)
  return [...byVersion.values()]
    .filter(({ version, step }) => version > 0 && !expired.has(step))
    .filter((record) => record === current || !exists(record) || findShape(context, record))
    .sort((a, b) => b.version - a.version)
}

/** The record of a version, if it is still kept. */
export async function findVersion(
  context: Context,
  current: ObjectRecord,
  version: number,
  signal?: AbortSignal,
) {
  const kept = version === current.version ? [current] : await keptVersions(context, current, signal)
  return kept.find((candidate) => candidate.version === version)
}

export function describeVersion(
  keyring: Keyring,
  record: ObjectRecord,
  withAttributes = false,
): HistoryEntry {
  const { size, modifiedMs, attributes } = keyring.open(record)
  const kind = exists(record) ? 'content' : record.state === RecordState.MOVED ? 'moved' : 'deleted'
  const modified = new Date(modifiedMs).toISOString()
  return {
    version: record.version,
    kind,
    size,
    modified,
    ...(withAttributes && unpackAttributes(attributes)),
  }
}
