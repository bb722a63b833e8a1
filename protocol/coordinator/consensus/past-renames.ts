/*
 * A peer that slept through a rename can free or apply what it holds only once it is shown the MOVED record. When the
 * old name is used again, that record is no longer current, so it must be copied to rebuilt and new peers by itself.
 */
import { type ObjectRecord, RefusalReason } from '../../schema/index.ts'
import type { Context } from '../context.ts'

/** The record with which a body left the object, after `moves` others had. Undefined if r peers do not have it. */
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
