import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../limits.ts'
import type {
  HistoryReply,
  HistoryRequest,
  Listed,
  ListReply,
  ObjectRecord,
  PastRecord,
} from '../schema/index.ts'
import { sortable } from '../support/ids.ts'
import type { Expiry } from './expiry.ts'
import type { Tables } from './rows.ts'

export function listPage({ objects }: Tables, afterObjectId: string): ListReply {
  const page: Listed[] = []
  let room = MAX_PAGE_BYTES
  // Any suffix sorts after the id itself and before the next one.
  for (const objectId of objects.keys(MAX_PAGE_ENTRIES, '', `${afterObjectId}/`)) {
    const state = objects.intact(objectId)
    page.push({ objectId, state })
    room -= sizeOf(state?.committed) + sizeOf(state?.accepted)
    if (room <= 0) break
  }
  return { objects: page, more: room <= 0 || page.length === MAX_PAGE_ENTRIES }
}

/** The committed records that this peer has seen from a step on, the current one last. */
export function historyPage(
  tables: Tables,
  expiry: Expiry,
  { objectId, fromStep }: HistoryRequest,
): HistoryReply {
  const records: PastRecord[] = []
  let room = MAX_PAGE_BYTES
  for (const key of tables.history.keys(
    MAX_PAGE_ENTRIES,
    `${objectId}/`,
    `${objectId}/${sortable(fromStep)}`,
  )) {
    const past = tables.history.intact(key)
    if (past) records.push({ record: past.record, expired: expiry.isExpired(past.supersededMs) })
    room -= sizeOf(past?.record)
    if (room <= 0) return { records, more: true }
  }
  const record = tables.objects.get(objectId)?.committed
  if (record && record.step >= Math.max(1, fromStep)) records.push({ record, expired: false })
  return { records, more: false }
}

/** An upper bound, without encoding the record. It is never so low that a page could hold too many. */
function sizeOf(record: ObjectRecord | undefined): number {
  return 400 + (record ? record.sealed.length + 48 * record.holdings.length : 0)
}
