import type { Pins } from '../../../codec/code.ts'
import { holdingOf, successor } from '../../records.ts'
import { type ObjectRecord, type Range, UploadKind } from '../../schema/index.ts'
import { rechunk } from '../../support/bytes.ts'
import { defined } from '../../support/defined.ts'
import { BodyReader } from '../body/body-reader.ts'
import { BodyWriter } from '../body/body-writer.ts'
import { Faults } from '../body/faults.ts'
import { shapedFor } from '../context.ts'
import type { Transaction } from './transaction.ts'

/**
 * The Chameleon switch of one body (Theorem 6): stages new symbols at the peers that are there, chosen so
 * that each absent peer's old symbol is valid under the new code as it lies. The content is sealed afresh.
 */
export async function proposeSwitch(
  transaction: Transaction,
  base: ObjectRecord,
  writeId: string,
  onStripe?: (bytes: number) => void,
): Promise<ObjectRecord> {
  const { operation, transfer } = transaction
  const { context, keyring, signal } = operation
  const { code, layout, peers } = context
  const former = shapedFor(context, base)
  const old = new BodyReader(former, keyring, base, { faults: new Faults(former, false), transfer, signal })
  const { size } = old.metadata
  transfer.growTo(size)
  const { bodyId } = base
  const upload = await transaction.openUpload({ base, writeId, bodyId, kind: UploadKind.SWITCH })

  const formerSlotOf = (slot: number) => defined(peers.init.former).seats.indexOf(slot)
  const absent = new Map(
    peers.slots.filter((slot) => !upload.init.slots.includes(slot)).map((slot) => [slot, formerSlotOf(slot)]),
  )
  const writer = new BodyWriter(context, old.cipher, undefined, upload, {
    kept: {
      holdings: Array.from({ length: code.n }, (_, slot) => holdingOf(base, absent.get(slot))),
      pins: (range) => oldSymbols(old, absent, range),
    },
  })

  let stripeIndex = 0
  for await (const plaintext of rechunk(old.content(layout.batchesInFlight), layout.stripeBytes)) {
    await writer.write(stripeIndex++, plaintext)
    transaction.noteProgress()
    onStripe?.(plaintext.length)
  }
  const { roots, holdings } = await writer.finish(size)

  const next = successor(base, writeId)
  const record = {
    ...next,
    holdings,
    codedIn: context.codedIn,
    revision: base.revision + 1,
    freshSlack: absent.size === 0,
    historyFloor: next.step,
  }
  return keyring.seal(record, { ...old.metadata, roots })
}

/** What the absent peers hold in a range, worked out from symbols that pass the check. */
async function oldSymbols(old: BodyReader, formerSlots: Map<number, number>, range: Range): Promise<Pins> {
  const { code, layout } = old.context
  const pins = new Map<number, Uint8Array | 'zero'>()
  for (const [slot, formerSlot] of formerSlots) {
    const end = Math.min(range.offset + range.length, holdingOf(old.record, formerSlot).length)
    const bytes = end > range.offset ? new Uint8Array(range.length) : 'zero'
    pins.set(slot, bytes)
    for (let at = range.offset; bytes !== 'zero' && at < end; ) {
      const unit = layout.unitAt(at)
      const { symbols } = defined((await old.open([unit], true))[0])
      const column = defined(code.rebuild(symbols, [formerSlot]).get(formerSlot))
      const part = column.subarray(at - unit.offset, end - unit.offset)
      if (part.length === 0) throw new Error('broken invariant: a holding is longer than its body')
      bytes.set(part, at - range.offset)
      at += part.length
    }
  }
  return pins
}
