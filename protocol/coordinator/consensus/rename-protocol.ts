import { movesAfter, successor } from '../../records.ts'
import { type Metadata, type ObjectRecord, RecordState } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { defined } from '../../support/defined.ts'
import { randomId } from '../../support/ids.ts'
import type { Operation } from '../context.ts'

/*
 * A rename is three decisions, and anyone can make the last two:
 *   1. OLD is frozen, and names the one step of NEW at which the body may arrive.
 *   2. That step of NEW is decided. If the body arrives, this is when the rename happens.
 *   3. OLD becomes MOVED, or LIVE again if that step went to another write.
 * NEW remembers where it came from, and does not change before step 3. So whoever makes step 3 can tell.
 */

/** What a frozen record carries for whoever finishes the rename. */
type Intent = Pick<Metadata, 'destination' | 'arrivingAttributes' | 'leavingAttributes'>

/** Decision 1. `next` is the old name's next step, and `target` the present record of the destination. */
export function frozen(keyring: Keyring, next: ObjectRecord, intent: Intent, target: ObjectRecord) {
  const movingTo = { objectId: target.objectId, step: target.step + 1, moves: movesAfter(target) }
  const record = { ...next, state: RecordState.FROZEN, movingTo, movedFrom: undefined }
  return keyring.seal(record, { ...keyring.open(next), ...intent })
}

/** The metadata as it was before the record was frozen. */
export function withoutIntent(metadata: Metadata): Metadata {
  return { ...metadata, destination: '', arrivingAttributes: undefined, leavingAttributes: undefined }
}

/** The record of a deleted or moved object. It keeps the id, step and version, and holds no name. */
export function tombstone(
  { context, keyring }: Operation,
  next: ObjectRecord,
  state: RecordState,
  attributes = '',
): ObjectRecord {
  const metadata = { modifiedMs: Math.max(0, context.clock.now()), attributes }
  return keyring.seal({ ...next, state, version: next.version + 1, movedFrom: undefined }, metadata)
}

/** Decision 3, if the body has arrived. `next` is a step of the frozen record. */
export function movedAway(operation: Operation, next: ObjectRecord): ObjectRecord {
  return tombstone(operation, next, RecordState.MOVED, operation.keyring.open(next).leavingAttributes)
}

/** Finishes any rename from or to an object before it changes. Returns true if `base` must be read again. */
export async function finishMoves(operation: Operation, base: ObjectRecord) {
  const { context, signal } = operation
  if (base.state === RecordState.FROZEN) {
    await thaw(operation, base)
    return true
  }
  if (base.movedFrom) {
    const {
      record: origin,
      unsettled,
      isSplit,
    } = await context.consensus.read(base.movedFrom.objectId, signal)
    if (unsettled) throw unsettled
    // Mending a split origin gives this object a body of its own, and so must be able to write it.
    if (!isSplit && origin.state === RecordState.FROZEN && origin.step === base.movedFrom.step)
      await thaw(operation, origin)
  }
  return false
}

/** Makes decisions 2 and 3, and returns the newest record of OLD. */
export async function thaw(operation: Operation, old: ObjectRecord): Promise<ObjectRecord> {
  const { context, keyring, signal } = operation
  const { consensus, random } = context
  const { objectId, step, moves } = defined(old.movingTo)
  const metadata = withoutIntent(keyring.open(old))
  const { destination: name, arrivingAttributes: attributes = metadata.attributes } = keyring.open(old)

  let target = await consensus.readSettled(objectId, signal)
  if (target.step === step - 1) {
    const { bodyId, revision, holdings, codedIn, freshSlack } = old
    const arrival = {
      ...successor(target, randomId(random)),
      ...{ bodyId, revision, holdings, codedIn, freshSlack, moves },
      state: RecordState.LIVE,
      version: target.version + 1,
      movingTo: undefined,
      movedFrom: { objectId: old.objectId, step: old.step, moves: old.moves },
    }
    const proposal = keyring.seal(arrival, { ...metadata, name, attributes })
    target = await consensus.settle(target, proposal, signal)
  }

  const next = successor(old, randomId(random))
  if (!hasArrived(old, target)) {
    const live = { ...next, state: RecordState.LIVE, movingTo: undefined }
    return consensus.settle(old, keyring.seal(live, metadata), signal)
  }
  // Before OLD is marked MOVED, any r peers must show NEW, or a reader could find the body under neither name.
  await consensus.announce(target)
  return consensus.settle(old, movedAway(operation, next), signal)
}

export function hasArrived(old: ObjectRecord, { movedFrom }: ObjectRecord): boolean {
  return movedFrom?.objectId === old.objectId && movedFrom.step === old.step
}
