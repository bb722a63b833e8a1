import type { RowChange } from '../environment.ts'
import { NO_HOLDING } from '../records.ts'
import { type BodyRow, type Holding, type ObjectRecord, RefusalReason } from '../schema/index.ts'
import { Refusal } from '../wire/refusal.ts'
import { discard } from './deltas.ts'
import type { Storage } from './storage.ts'

/** The newest write that a body includes, folded in or not. Empty if the peer has never seen the body. */
export function headOf(body: BodyRow | undefined): string {
  return body?.pending.at(-1) ?? foldedOf(body).writeId
}

export function foldedOf(body: BodyRow | undefined): Holding {
  return body?.folded ?? NO_HOLDING
}

/** The row of a body that has no pending writes and no history. */
export function wholeBody(blob: string, inline: boolean, folded: Holding, revision: number): BodyRow {
  return { blob, inline, folded, pending: [], revision, oldestWriteId: folded.writeId }
}

/** Removes a body with its symbol and pending writes. Its kept deltas expire on their own. */
export function dropBody(storage: Storage, bodyId: string): RowChange[] {
  const { tables } = storage
  const body = tables.bodies.intact(bodyId)
  return [
    tables.bodies.remove(bodyId),
    tables.journals.remove(bodyId),
    tables.folding.remove(bodyId),
    ...(body ? [body.blob, ...body.pending].flatMap((name) => discard(storage, name)) : []),
  ]
}

/** Why this peer does not have the symbol that a record says it has. */
export function missingSymbol({ tables }: Storage, record: ObjectRecord): Refusal {
  const knownStep = tables.objects.intact(record.objectId)?.committed?.step ?? 0
  const knownRevision = tables.bodies.intact(record.bodyId)?.revision ?? 0
  return knownStep > record.step || knownRevision > record.revision
    ? new Refusal(RefusalReason.STALE, 'it no longer keeps that version')
    : new Refusal(RefusalReason.DAMAGED, 'its symbol is missing')
}
