import { type Configuration, shapeOf } from '../configuration.ts'
import { MAX_CONFIGURATION_BYTES, MAX_OBJECT_BYTES, MAX_PAYLOAD_BYTES, MAX_SEALED_BYTES } from '../limits.ts'
import { exists, isConfigurationId } from '../records.ts'
import {
  type Ballot,
  type Extent,
  type Mark,
  type ObjectRecord,
  type Range,
  RecordState,
  RefusalReason,
  type SmallRead,
} from '../schema/index.ts'
import { isId } from '../support/ids.ts'
import { payloadBytes, totalLength } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'

/** Leaves room to count on, and for the tree beside the largest object. */
const MAX_COUNT = 2 ** 52
const MAX_SYMBOL_BYTES = 2 * MAX_OBJECT_BYTES

export function insist(condition: unknown, what: string): asserts condition {
  if (!condition) throw new Refusal(RefusalReason.MALFORMED, `the request has no valid ${what}`)
}

export function validId(id: string): string {
  insist(isId(id), 'id')
  return id
}

export function optionalId(id: string): string {
  return id === '' ? id : validId(id)
}

export function validCount(count: number, most = MAX_COUNT): number {
  insist(Number.isInteger(count) && count >= 0 && count <= most, 'number')
  return count
}

export function validLength(length: number): number {
  return validCount(length, MAX_SYMBOL_BYTES)
}

export function validBallot(ballot: Ballot | undefined): Ballot {
  insist(ballot, 'ballot')
  validCount(ballot.term)
  validCount(ballot.generation)
  validCount(ballot.round)
  validId(ballot.proposer)
  return ballot
}

export function validMark(mark: Mark): Mark {
  validId(mark.runId)
  validCount(mark.changes)
  return mark
}

export function validRecord(record: ObjectRecord | undefined, configuration: Configuration): ObjectRecord {
  insist(record, 'record')
  const shape = [shapeOf(configuration), configuration.former].find(
    (known) => known?.codedIn === record.codedIn,
  )
  const { step, version, revision, codedIn, moves, historyFloor, holdings, movingTo, movedFrom } = record
  validId(record.objectId)
  for (const count of [step, version, revision, codedIn, moves, historyFloor]) validCount(count)
  insist(step === 0 ? record.writeId === '' && record.bodyId === '' : isId(record.writeId), 'write id')
  insist(
    record.bodyId === ''
      ? holdings.length === 0 && !exists(record)
      : isId(record.bodyId) && holdings.length === (shape?.code.n ?? holdings.length),
    'body',
  )
  for (const { writeId, length } of holdings) {
    // Most holdings name the record's own write, which has been checked.
    if (writeId !== record.writeId) optionalId(writeId)
    insist(validLength(length) === 0 || writeId !== '', 'holding')
  }
  insist(
    record.sealed.length <= (isConfigurationId(record.objectId) ? MAX_CONFIGURATION_BYTES : MAX_SEALED_BYTES),
    'metadata',
  )
  const isMoving = record.state === RecordState.FROZEN || record.state === RecordState.MOVED
  insist(isMoving === (movingTo !== undefined), 'rename')
  for (const link of [movingTo, movedFrom]) {
    if (!link) continue
    validId(link.objectId)
    validCount(link.step)
    validCount(link.moves)
  }
  return record
}

export function validRanges(ranges: Range[]): Range[] {
  for (const { offset, length } of ranges) validLength(validLength(offset) + length)
  insist(totalLength(ranges) <= MAX_PAYLOAD_BYTES, 'length')
  return ranges
}

export function validSmallReads(reads: SmallRead[]): SmallRead[] {
  for (const { bodyId } of reads) validId(bodyId)
  insist(totalLength(reads) <= MAX_PAYLOAD_BYTES, 'length')
  return reads
}

export function validExtents(extents: Extent[]): Extent[] {
  insist(payloadBytes(extents) <= MAX_PAYLOAD_BYTES, 'length')
  let end = 0
  for (const { offset, bytes } of extents.toSorted((a, b) => a.offset - b.offset)) {
    insist(validLength(offset) >= end && bytes.length > 0, 'extent')
    end = validLength(offset + bytes.length)
  }
  return extents
}
