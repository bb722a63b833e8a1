import { BusyError, TooFewPeersError } from '../../errors.ts'
import { MAX_WRITE_ATTEMPTS } from '../../limits.ts'
import { mergeStates } from '../../records.ts'
import { RecordState } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { defined } from '../../support/defined.ts'
import type { Context } from '../context.ts'
import type { View } from './consensus.ts'
import { hasArrived, thaw } from './rename-protocol.ts'
import { intactSeats, intactStates, type Scanned } from './scan.ts'

/** The object as a reader should see it: never frozen, unless too few peers are there to decide. */
export async function currentView(
  context: Context,
  keyring: Keyring,
  objectId: string,
  signal?: AbortSignal,
): Promise<View> {
  const { answered, ...found } = await context.consensus.read(objectId, signal)
  let { record, unsettled } = found
  try {
    for (let renames = 0; record.state === RecordState.FROZEN; renames++) {
      if (renames === MAX_WRITE_ATTEMPTS)
        throw new BusyError('the object keeps being renamed; try again later')
      record = await thaw(context, keyring, record, signal)
      unsettled = undefined
    }
    return { record, unsettled, answered }
  } catch (error) {
    if (!(error instanceof TooFewPeersError)) throw error
    const target = await context.consensus.read(defined(record.movingTo).objectId, signal)
    if (hasArrived(record, target.record)) record = { ...record, state: RecordState.MOVED }
    return { record, unsettled: error, answered }
  }
}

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
