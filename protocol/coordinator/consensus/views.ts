import { BusyError, TooFewPeersError } from '../../errors.ts'
import { MAX_WRITE_ATTEMPTS } from '../../limits.ts'
import { RecordState } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import type { Operation } from '../context.ts'
import type { View } from './consensus.ts'
import { hasArrived, movedAway, thaw } from './rename-protocol.ts'
import { hasIntactQuorum, mergedState, type Scanned } from './scan.ts'

/**
 * The object as a reader should see it: never frozen, unless too few peers are there to decide. The record of an
 * unsettled view may be made up, as the MOVED record that is bound to follow, so it must not be sent to a peer.
 */
export async function currentView(operation: Operation, objectId: string): Promise<View> {
  const { context, signal } = operation
  const { answered, ...found } = await context.consensus.read(objectId, signal)
  if (found.isSplit) return { ...found, answered }
  let { record, unsettled } = found
  try {
    for (let renames = 0; record.state === RecordState.FROZEN; renames++) {
      if (renames === MAX_WRITE_ATTEMPTS)
        throw new BusyError('the object keeps being renamed; try again later')
      record = await thaw(operation, record)
      unsettled = undefined
    }
    return { record, unsettled, answered }
  } catch (error) {
    if (!(error instanceof TooFewPeersError)) throw error
    const target = await context.consensus.read(defined(record.movingTo).objectId, signal)
    if (hasArrived(record, target.record)) record = movedAway(operation, record)
    return { record, unsettled: error, answered }
  }
}

/** The record that the scan shows, or a fresh read if the scan leaves it in doubt. */
export async function viewOf(operation: Operation, scanned: Scanned): Promise<View> {
  const { committed, accepted } = mergedState(scanned)
  const isPlain =
    hasIntactQuorum(operation.context, scanned) && !accepted && committed.state !== RecordState.FROZEN
  return isPlain
    ? { record: committed, answered: [...scanned.states.keys()] }
    : currentView(operation, scanned.objectId)
}

/** Settles any proposal in the scan. A read of r peers could miss it, and it might take effect after the scan. */
export async function settleAnyProposal({ context, signal }: Operation, scanned: Scanned): Promise<void> {
  const { committed, accepted } = mergedState(scanned)
  if (accepted) await context.consensus.settle(committed, accepted, signal)
}
