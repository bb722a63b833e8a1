import { MAX_REBUILD_PASSES, OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { exists, holdersOf, movesAfter } from '../../records.ts'
import { type ObjectRecord, RefusalReason } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { forEach } from '../../support/waiting.ts'
import { committedStep, scan } from '../consensus/scan.ts'
import { viewOf } from '../consensus/views.ts'
import { type Context, shapedFor } from '../context.ts'

export interface GapsInit {
  /** The peers under rebuild. One that is taken out of this set, here or by `fill`, is given up. */
  rebuildingPeers: Set<string>
  /** By id: the step at which nobody could rebuild the object. `fill` may add to them. */
  lost: ReadonlyMap<string, number>
  fill(objectId: string, lacking: string[]): Promise<void>
  signal?: AbortSignal
}

/**
 * Leaves in `rebuildingPeers` the peers that say of every body that they hold it. One pass of a scrub does not show that:
 * a peer may miss a question, a write may overtake it, and a rename can take a body from ahead of it to behind it.
 */
export async function closeGaps(
  context: Context,
  keyring: Keyring,
  { rebuildingPeers, lost, fill, signal }: GapsInit,
): Promise<void> {
  let renamesBefore: number | undefined
  for (let pass = 1; rebuildingPeers.size > 0; pass++) {
    const gapped = new Set<string>()
    let renames = 0
    await forEach(scan(context, { signal }), OBJECTS_IN_FLIGHT, async (scanned) => {
      if (committedStep(scanned) <= (lost.get(scanned.objectId) ?? -1)) return
      const { record } = await viewOf(context, keyring, scanned, signal)
      renames += movesAfter(record)
      const lacking = exists(record) ? await findLacking(context, record, rebuildingPeers, signal) : []
      for (const name of lacking) gapped.add(name)
      if (lacking.length > 0) await fill(record.objectId, lacking)
    })
    if (gapped.size === 0 && renames === renamesBefore) return
    renamesBefore = renames
    if (pass < MAX_REBUILD_PASSES) continue
    // Renames may never cease, and a body would have had to slip behind every pass.
    for (const name of gapped) rebuildingPeers.delete(name)
    return
  }
}

async function findLacking(
  context: Context,
  record: ObjectRecord,
  rebuildingPeers: Set<string>,
  signal?: AbortSignal,
): Promise<string[]> {
  const { peers } = shapedFor(context, record)
  const slots = holdersOf(record, peers.slots).filter((slot) => rebuildingPeers.has(peers.name(slot)))
  const { refusals } = await peers.poll('symbol', { record, ranges: [] }, slots).all(signal)
  for (const [slot, { reason }] of refusals) {
    // No write reaches a peer that has no vote, so what it holds cannot be too new.
    const isLacking = reason === RefusalReason.DAMAGED || reason === RefusalReason.STALE
    if (!isLacking) rebuildingPeers.delete(peers.name(slot))
  }
  return peers.names(refusals.keys()).filter((name) => rebuildingPeers.has(name))
}
