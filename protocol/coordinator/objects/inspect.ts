import type { OperationOptions, SymbolDownload } from '../../api.ts'
import { DamagedError, InvalidInputError } from '../../errors.ts'
import { quoted } from '../../names.ts'
import { holdingOf } from '../../records.ts'
import { Refusal } from '../../wire/refusal.ts'
import { type Context, shapedFor } from '../context.ts'
import { findExisting } from './lookup.ts'

/** This peer's own symbol of the current version, as it is, unchecked. */
export async function inspect(
  context: Context,
  name: string,
  { signal, onProgress }: OperationOptions,
): Promise<SymbolDownload> {
  const holdsNone = () => new InvalidInputError('this member holds no symbols; inspect a peer instead')
  if (context.peers.init.ownSeat === undefined) throw holdsNone()
  const { record } = await findExisting(context, name, { signal })
  const { peers, layout } = shapedFor(context, record)
  const slot = peers.ownSlot
  if (slot === undefined) throw holdsNone()
  const symbolBytes = holdingOf(record, slot).length

  return {
    name,
    version: record.version,
    peer: peers.name(slot),
    slot,
    symbolBytes,
    async *[Symbol.asyncIterator]() {
      for (let offset = 0; offset < symbolBytes; offset += layout.batchWidth) {
        signal?.throwIfAborted()
        const length = Math.min(layout.batchWidth, symbolBytes - offset)
        const { bytes } = await peers
          .ask(slot, 'symbol', { record, ranges: [{ offset, length }] })
          .catch((error) => {
            throw new DamagedError(
              `${peers.name(slot)} cannot show ${quoted(name)}: ${Refusal.from(error).message}`,
            )
          })
        yield bytes
        onProgress?.({ doneBytes: offset + length, totalBytes: symbolBytes })
      }
    },
  }
}
