import { holdersOf, holdingOf } from '../../records.ts'
import { type ObjectRecord, RefusalReason, UploadKind } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { defined } from '../../support/defined.ts'
import { randomId } from '../../support/ids.ts'
import { forEach, ignore, pipelined } from '../../support/waiting.ts'
import { Transfer } from '../../traffic/transfer.ts'
import type { Context, Operation } from '../context.ts'
import { BodyReader } from './body-reader.ts'
import { Faults } from './faults.ts'
import type { Unit } from './layout.ts'
import { batchOf, type SymbolBatch, Upload } from './upload.ts'

interface VerifyOptions {
  /** Collects what is found, and says whether to repair it. */
  faults: Faults
  /** One batch at a time. */
  gently?: boolean
  afterBatch?: (contentBytes: number) => Promise<void>
  signal?: AbortSignal
}

/** Checks every byte of a body's symbols on all reachable peers. The record does not change. */
export async function verifyBody(
  keyring: Keyring,
  record: ObjectRecord,
  { faults, gently, afterBatch, signal }: VerifyOptions,
): Promise<void> {
  const { context } = faults
  const { layout } = context
  const reader = new BodyReader(context, keyring, record, { faults, thorough: true, signal })
  const { size } = reader.metadata
  await forEach(layout.units(size), gently ? 1 : layout.batchesInFlight, async (units) => {
    await reader.open(units)
    const stripes = units.filter(({ height }) => height === 0)
    await afterBatch?.(stripes.reduce((sum, unit) => sum + layout.plaintextBytes(unit, size), 0))
  })
  await probe(context, record, faults, signal)

  for (const slot of new Set([...faults.missing, ...faults.unrepaired])) {
    faults.unrepaired.add(slot)
    if (!faults.repairs) continue
    const replacing = replaceSymbol({ context, keyring, signal }, record, slot)
    await replacing.then(() => faults.unrepaired.delete(slot), ignore)
  }
  signal?.throwIfAborted()
}

/** Finds what only the next write would hit: a lost symbol of zero length, or a delta that cannot be folded in. */
async function probe({ peers }: Context, record: ObjectRecord, faults: Faults, signal?: AbortSignal) {
  const slots = holdersOf(record, peers.slots)
  const poll = await peers.poll('symbol', { record, ranges: [] }, slots).all(signal)
  for (const slot of poll.refusedWith(RefusalReason.DAMAGED)) faults.noteMissing(slot, record)
}

/** Works out a peer's whole symbol from the others' and sends it. The record does not change. */
async function replaceSymbol({ context, keyring, signal }: Operation, record: ObjectRecord, slot: number) {
  const { code, layout, peers, random } = context
  const { length } = holdingOf(record, slot)
  const transfer = new Transfer()
  const prefer = peers.slots.filter((other) => other !== slot && peers.isResponsive(other))
  const faults = new Faults(context, true)
  const reader = new BodyReader(context, keyring, record, { faults, transfer, prefer, signal })
  const init = { base: record, writeId: randomId(random), bodyId: record.bodyId, kind: UploadKind.REPLACE }
  const upload = new Upload(context, { ...init, slots: [slot], transfer, signal })

  const rebuild = async (units: Unit[]): Promise<SymbolBatch> => {
    const parts = (await reader.open(units)).map(({ symbols }, index) => {
      const { offset } = defined(units[index])
      const symbol = defined(code.rebuild(symbols, [slot]).get(slot))
      return { offset, symbols: new Map([[slot, symbol.subarray(0, Math.max(0, length - offset))]]) }
    })
    return batchOf(parts)
  }
  try {
    const batches = pipelined(layout.units(reader.metadata.size, length), layout.batchesInFlight, rebuild)
    await upload.finishReplacing(await upload.addAllButLast(batches))
  } catch (error) {
    upload.abandon()
    throw error
  }
}
