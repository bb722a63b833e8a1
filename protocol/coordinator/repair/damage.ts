import { InvalidInputError } from '../../errors.ts'
import { quoted } from '../../names.ts'
import { holdingOf } from '../../records.ts'
import { type Context, shapedFor } from '../context.ts'
import { findExisting } from '../objects/lookup.ts'

/**
 * For test meshes: overwrites the first stripe of this peer's own symbol, as a failing disk might.
 * The bytes are random, not flipped, so that doing it twice does not undo it.
 */
export async function damageOwnSymbol(context: Context, name: string, signal?: AbortSignal): Promise<void> {
  const { record } = await findExisting(context, name, { signal })
  const { peers } = shapedFor(context, record)
  const slot = peers.ownSlot
  if (slot === undefined) throw new InvalidInputError('this member holds no symbols; damage a peer instead')
  const length = Math.min(holdingOf(record, slot).length, context.configuration.blockBytes)
  if (length === 0) {
    throw new InvalidInputError(
      `${peers.name(slot)} stores no bytes of ${quoted(name)}: the object is empty, or the peer was away when it was written`,
    )
  }
  const bytes = new Uint8Array(length)
  context.random(bytes)
  // A peer that missed the commit learns of it from a request for the symbol, but not from a repair.
  await peers.ask(slot, 'symbol', { record, ranges: [] })
  await peers.ask(slot, 'repair', { record, extents: [{ offset: 0, bytes }] })
}
