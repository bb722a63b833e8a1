import { MAX_MOVE_HOPS, OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { holdsBody, successor } from '../../records.ts'
import { type Orphan, RecordState, type Undecided } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import { forEach, ignore } from '../../support/waiting.ts'
import { findRename } from '../consensus/past-renames.ts'
import { mergedState, scan } from '../consensus/scan.ts'
import { compareHistories, tellBehind } from '../consensus/splits.ts'
import type { Context } from '../context.ts'
import { Transaction, Unneeded } from '../objects/transaction.ts'

/** Settles what peers cannot settle alone: abandoned writes and orphaned bodies. What fails waits for the next sweep. */
export async function sweep(context: Context, signal?: AbortSignal): Promise<void> {
  const { answers } = await context.peers.poll('chores', {}).all(signal)
  for (const [seat, { undecided, orphans }] of answers) {
    await forEach(undecided, 1, (write) => decide(context, seat, write, signal).catch(ignore))
    await forEach(orphans, OBJECTS_IN_FLIGHT, (body) => trace(context, seat, body, signal).catch(ignore))
  }
}

/**
 * Tells peers the records that they missed while away, so that they free what was deleted. No content moves. It leaves
 * split objects alone, and gives how many it met.
 */
export async function catchUp(context: Context, signal?: AbortSignal): Promise<number> {
  const { peers } = context
  let splits = 0
  await forEach(scan(context, { everyOf: peers.seats, signal }), OBJECTS_IN_FLIGHT, async (scanned) => {
    const { split, isOneBranch } = await compareHistories(context, scanned, signal)
    if (split) splits++
    else await tellBehind(context, scanned, { record: mergedState(scanned).committed, isOneBranch }, signal)
  })
  return splits
}

/** Cleans up after a writer that vanished: gets its step decided, so that the peer can drop or apply what it staged. */
async function decide(context: Context, seat: number, write: Undecided, signal?: AbortSignal) {
  const { objectId, step, moves } = write
  let record = await context.consensus.readSettled(objectId, signal)
  if (record.step < step) {
    const keyring = await context.keys.keyring('write', signal)
    record = await new Transaction({ context, keyring, signal }, objectId).run((base, writeId) => {
      if (base.step >= step) throw new Unneeded()
      return successor(base, writeId)
    })
  }
  const verdict = record.moves > moves ? await findRename(context, objectId, moves, signal) : record
  if (verdict) await context.peers.ask(seat, 'commit', { record: verdict, holder: '' })
}

/** Follows a body from rename to rename, to its present name or to its deletion. */
async function trace(context: Context, seat: number, orphan: Orphan, signal?: AbortSignal): Promise<void> {
  let { objectId, moves } = orphan
  for (let hops = 0; hops < MAX_MOVE_HOPS; hops++) {
    const current = await context.consensus.readSettled(objectId, signal)
    if (holdsBody(current, orphan.bodyId))
      return void (await context.peers.ask(seat, 'claim', { orphan, owner: current }))
    if (current.moves < moves) return

    const last = current.moves > moves ? await findRename(context, objectId, moves, signal) : current
    if (!last) return
    if (last.state !== RecordState.MOVED || last.bodyId !== orphan.bodyId) {
      return void (await context.peers.ask(seat, 'claim', { orphan }))
    }
    ;({ objectId, moves } = defined(last.movingTo))
  }
}
