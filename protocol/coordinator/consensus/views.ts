import { mergeStates } from '../../records.ts'
import { RecordState } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import type { Context } from '../context.ts'
import type { View } from './consensus.ts'
import { currentView } from './rename-protocol.ts'
import { intactSeats, intactStates, type Scanned } from './scan.ts'

/** What the scan shows, unless that needs settling. */
export async function viewOf(
  context: Context,
  keyring: Keyring,
  scanned: Scanned,
  signal?: AbortSignal,
): Promise<View> {
  const { committed, accepted } = mergeStates(scanned.objectId, intactStates(scanned))
  const isPlain =
    context.peers.canRead(intactSeats(scanned)) && !accepted && committed.state !== RecordState.FROZEN
  return isPlain
    ? { record: committed, answered: [...scanned.states.keys()] }
    : currentView(context, keyring, scanned.objectId, signal)
}

/** A proposal that a read of r peers can miss could take effect later, behind the back of whoever scans. */
export async function settleAnyProposal(
  { consensus }: Context,
  scanned: Scanned,
  signal?: AbortSignal,
): Promise<void> {
  const { committed, accepted } = mergeStates(scanned.objectId, intactStates(scanned))
  if (accepted) await consensus.settle(committed, accepted, signal)
}
