import type { RowChange } from '../environment.ts'
import { MAX_PAGE_ENTRIES } from '../limits.ts'
import { exists, holdsBody } from '../records.ts'
import { type ObjectRecord, type Orphan, RecordState } from '../schema/index.ts'
import { fromSortable, sortable } from '../support/ids.ts'
import { ownHolding, type Storage } from './storage.ts'

/**
 * Notes the bodies that left an object between two of its records. A body is freed only on proof that
 * it was deleted. If a rename may lie in between, it is an orphan until a coordinator has traced it.
 */
export function noteDroppedBodies(storage: Storage, old: ObjectRecord, next: ObjectRecord): RowChange[] {
  const changes: RowChange[] = []
  if (exists(old) && old.bodyId !== next.bodyId && isHeldHere(storage, old)) {
    changes.push(next.moves === old.moves ? deleted(storage, old.bodyId) : orphaned(storage, old))
  }
  if (!exists(next) && isHeldHere(storage, next)) {
    if (next.state === RecordState.DELETED) changes.push(deleted(storage, next.bodyId))
    else if (!isKnownOwner(storage, next.movingTo?.objectId ?? '', next.bodyId))
      changes.push(orphaned(storage, next))
  }
  return changes
}

export function listOrphans({ tables }: Storage): Orphan[] {
  return tables.orphans.keys(MAX_PAGE_ENTRIES).map((key) => {
    const [bodyId = '', objectId = '', moves = ''] = key.split('/')
    return { bodyId, objectId, moves: fromSortable(moves) }
  })
}

/** Notes what a coordinator found out about an orphan: it now belongs to `ownerId`, or with no owner, it was deleted. */
export async function claim(storage: Storage, body: Orphan, ownerId: string | undefined): Promise<void> {
  const { tables, disk } = storage
  const key = keyOf(body)
  if (!tables.orphans.has(key)) return
  if (ownerId === undefined) await disk.commit([tables.orphans.remove(key), deleted(storage, body.bodyId)])
  else if (isKnownOwner(storage, ownerId, body.bodyId)) await disk.commit([tables.orphans.remove(key)])
}

/** Only if the peer knows the owner's record will it notice when that owner drops the body in turn. */
function isKnownOwner({ tables }: Storage, objectId: string, bodyId: string): boolean {
  const record = tables.objects.intact(objectId)?.committed
  return record !== undefined && holdsBody(record, bodyId)
}

function isHeldHere(storage: Storage, record: ObjectRecord): boolean {
  const { tables } = storage
  return tables.bodies.has(record.bodyId) || tables.deltas.has(ownHolding(storage, record).writeId)
}

function deleted({ tables, clock }: Storage, bodyId: string): RowChange {
  return tables.expiringBodies.add(`${sortable(clock.now())}/${bodyId}`)
}

function orphaned({ tables }: Storage, body: Orphan): RowChange {
  return tables.orphans.add(keyOf(body))
}

function keyOf({ bodyId, objectId, moves }: Orphan): string {
  return `${bodyId}/${objectId}/${sortable(moves)}`
}
