/**
 * A peer that was away during a rename needs the MOVED record before it can free or apply what it holds. Once the old
 * name is used again, that record is no longer current, so a rebuild or a reshape has to copy it separately.
 */
import { type ObjectRecord, RefusalReason } from '../../schema/index.ts'
import type { Context } from '../context.ts'

/** The MOVED record of one rename of the object, counted from 0 by `moves`. Undefined if r peers do not have it. */
export async function findRename({ peers }: Context, objectId: string, moves: number, signal?: AbortSignal) {
  const poll = peers.poll('move', { objectId, moves })
  const rename = await poll.firstFound(({ record }) => record, signal)
  if (rename) return rename
  // A corrupt copy counts as an answer, because it will not get better by waiting.
  const corrupt = poll.refusedWith(RefusalReason.DAMAGED)
  if (!peers.canRead([...poll.answers.keys(), ...corrupt])) throw peers.shortage(poll.refusals, 'read')
  return undefined
}

/** The MOVED records of the bodies that had this record's name before. */
export async function* pastRenames(context: Context, current: ObjectRecord, signal?: AbortSignal) {
  for (let moves = 0; moves < current.moves; moves++) {
    const rename = await findRename(context, current.objectId, moves, signal)
    if (rename) yield rename
  }
}
