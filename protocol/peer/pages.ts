import { MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../limits.ts'
import type {
  HistoryReply,
  HistoryRequest,
  Listed,
  ObjectRecord,
  ObjectState,
  PastRecord,
} from '../schema/index.ts'
import { sortable } from '../support/ids.ts'
import type { Tables } from '../tables/tables.ts'
import type { Expiry } from './expiry.ts'

/** Undefined for a corrupt row. */
export type StateOf = (objectId: string) => ObjectState | undefined

export function listPage(stateOf: StateOf, { objects }: Tables, afterId: string, pageBytes?: number) {
  // Any suffix sorts after the id itself and before the next one.
  const objectIds = objects.keys(MAX_PAGE_ENTRIES, '', `${afterId}/`)
  const page = pageOf(stateOf, objectIds, pageBytes)
  return { objects: page, more: page.length < objectIds.length || page.length === MAX_PAGE_ENTRIES }
}

/** As many of the objects as fit, from the first on. */
export function pageOf(stateOf: StateOf, objectIds: Iterable<string>, pageBytes?: number): Listed[] {
  const page: Listed[] = []
  let room = roomIn(pageBytes)
  for (const objectId of objectIds) {
    const state = stateOf(objectId)
    page.push({ objectId, state })
    room -= sizeOf(state?.committed) + sizeOf(state?.accepted)
    if (room <= 0) break
  }
  return page
}

/** The committed records that this peer has seen from a step on, the current one last. */
export function historyPage(
  tables: Tables,
  expiry: Expiry,
  { objectId, fromStep, pageBytes }: HistoryRequest,
): HistoryReply {
  const records: PastRecord[] = []
  let room = roomIn(pageBytes)
  const prefix = `${objectId}/`
  for (const key of tables.history.keys(MAX_PAGE_ENTRIES, prefix, prefix + sortable(fromStep))) {
    const past = tables.history.intact(key)
    if (past) records.push({ record: past.record, expired: expiry.isExpired(past.supersededMs) })
    room -= sizeOf(past?.record)
    if (room <= 0) return { records, more: true }
  }
  const record = tables.objects.get(objectId)?.committed
  if (record && record.step >= Math.max(1, fromStep)) records.push({ record, expired: false })
  return { records, more: false }
}

/** An asker on a slow line wants small pages. */
function roomIn(pageBytes = MAX_PAGE_BYTES): number {
  return Math.min(pageBytes, MAX_PAGE_BYTES)
}

/** An upper bound on the encoded size. The fixed part also keeps a page below MAX_PAGE_ENTRIES. */
function sizeOf(record: ObjectRecord | undefined): number {
  return 400 + (record ? record.sealed.length + 48 * record.holdings.length : 0)
}
