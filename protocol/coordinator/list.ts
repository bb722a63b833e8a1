import type { ObjectInfo, ReadOptions } from '../api.ts'
import { isWithin } from '../names.ts'
import { exists, mergeStates } from '../records.ts'
import { type ObjectRecord, RecordState } from '../schema/index.ts'
import type { Keyring } from '../sealing/keyring.ts'
import type { View } from './consensus.ts'
import type { Context } from './context.ts'
import { currentView } from './moving.ts'
import { describe, refuseUnsettled } from './read.ts'
import { intactStates, type Scanned, scan } from './scan.ts'

/** Each object is as a read of it would be; the list as a whole is not a snapshot. */
export async function list(
  context: Context,
  folder: string,
  { strict, signal }: ReadOptions,
): Promise<ObjectInfo[]> {
  const keyring = await context.keys.keyring('read', signal)
  const found = new Map<string, ObjectInfo>()
  const add = (view: View) => {
    const info = exists(view.record) ? describe(keyring, view) : undefined
    if (info && !isWithin(folder, info.name)) return
    if (strict) refuseUnsettled(view, 'an object')
    if (info) found.set(info.name, info)
  }
  for await (const scanned of scan(context, { signal })) {
    const view = await viewOf(context, keyring, scanned, signal)
    add(view)
    // Finishing a rename may have created a name that the scan has already passed.
    const { movingTo } = view.record
    if (movingTo && !plainRecord(context, scanned))
      add(await currentView(context, keyring, movingTo.objectId, signal))
  }
  return [...found.values()].sort((a, b) => (a.name < b.name ? -1 : 1))
}

/** What the scan shows, unless that needs settling. */
export async function viewOf(
  context: Context,
  keyring: Keyring,
  scanned: Scanned,
  signal?: AbortSignal,
): Promise<View> {
  const record = plainRecord(context, scanned)
  return record
    ? { record, answered: [...scanned.states.keys()] }
    : currentView(context, keyring, scanned.objectId, signal)
}

function plainRecord({ code }: Context, scanned: Scanned): ObjectRecord | undefined {
  const states = intactStates(scanned)
  const { committed, accepted } = mergeStates(scanned.objectId, states)
  return states.length >= code.r && !accepted && committed.state !== RecordState.FROZEN
    ? committed
    : undefined
}
