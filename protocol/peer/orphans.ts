import type { RowChange } from '../environment.ts'
import { MAX_PAGE_ENTRIES } from '../limits.ts'
import { exists, holdsBody } from '../records.ts'
import { type Adrift, type ObjectRecord, RecordState } from '../schema/index.ts'
import { fromSortable, sortable } from '../support/ids.ts'
import type { Storage } from './storage.ts'
import { ownHolding } from './storage.ts'

/**
 * Notes the bodies that left an object between two of its records. A body is freed only on proof that
 * it was deleted. If a rename may lie in between, it is adrift until a coordinator has traced it.
 */
export function noteDepartures(storage: Storage, old: ObjectRecord, next: ObjectRecord): RowChange[] {
  const changes: RowChange[] = []
  if (exists(old) && old.bodyId !== next.bodyId && isHeldHere(storage, old)) {
    changes.push(next.moves === old.moves ? deleted(storage, old.bodyId) : adrift(storage, old))
  }
  if (!exists(next) && isHeldHere(storage, next)) {
    if (next.state === RecordState.DELETED) changes.push(deleted(storage, next.bodyId))
    else if (!isKnownOwner(storage, next.movingTo?.objectId ?? '', next.bodyId))
      changes.push(adrift(storage, next))
  }
  return changes
}

export function bodiesAdrift({ tables }: Storage): Adrift[] {
  return tables.adrift.keys(MAX_PAGE_ENTRIES).map((key) => {
    const [bodyId = '', objectId = '', moves = ''] = key.split('/')
    return { bodyId, objectId, moves: fromSortable(moves) }
  })
}

/** Takes a coordinator's word for where a body went: to `ownerId`, or if there is none, for good. */
export async function claim(storage: Storage, body: Adrift, ownerId: string | undefined): Promise<void> {
  const { tables, disk } = storage
  const key = keyOf(body)
  if (!tables.adrift.has(key)) return
  if (ownerId === undefined) await disk.commit([tables.adrift.remove(key), deleted(storage, body.bodyId)])
  else if (isKnownOwner(storage, ownerId, body.bodyId)) await disk.commit([tables.adrift.remove(key)])
}

/** If so, this peer will notice when the body leaves that owner in turn. */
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

function adrift({ tables }: Storage, body: Adrift): RowChange {
  return tables.adrift.add(keyOf(body))
}

function keyOf({ bodyId, objectId, moves }: Adrift): string {
  return `${bodyId}/${objectId}/${sortable(moves)}`
}
