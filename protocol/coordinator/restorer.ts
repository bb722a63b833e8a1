import { BATCHES_IN_FLIGHT, MAX_BACKGROUND_REPAIRS } from '../limits.ts'
import { exists, holdingOf } from '../records.ts'
import { type ObjectRecord, UploadKind } from '../schema/index.ts'
import type { Keyring } from '../sealing/keyring.ts'
import { defined } from '../support/defined.ts'
import { randomId } from '../support/ids.ts'
import { Locks } from '../support/locks.ts'
import { type Background, pipelined } from '../support/waiting.ts'
import { BodyReader } from './body-reader.ts'
import type { Context } from './context.ts'
import { Faults } from './faults.ts'
import { pathTo, type Unit } from './layout.ts'
import { type Batch, batchOf, Upload } from './upload.ts'

/** Gives peers back the symbols that reads and writes found missing, one object at a time. */
export class Restorer {
  readonly #queued = new Map<string, Promise<void>>()
  readonly #turns = new Locks()

  constructor(
    private readonly context: Context,
    private readonly background: Background,
  ) {}

  /** Never rejects. What it cannot do, or has no room for, is left to the next scrub. */
  async restoreSoon(objectId: string, faults: Faults): Promise<void> {
    if (faults.missing.size === 0 || this.#queued.size >= MAX_BACKGROUND_REPAIRS) return
    const job =
      this.#queued.get(objectId) ?? this.#turns.run('', () => this.#restore(objectId, [...faults.missing]))
    this.#queued.set(objectId, job)
    await this.background.track(job)
  }

  async #restore(objectId: string, slots: number[]): Promise<void> {
    const { keys, consensus, peers, log } = this.context
    try {
      const keyring = await keys.keyring('read')
      const { record } = await consensus.read(objectId)
      for (const slot of exists(record) ? slots : []) await replaceSymbol(this.context, keyring, record, slot)
    } catch {
      log.warn({ objectId, peers: peers.names(slots) }, 'could not restore a lost symbol')
    } finally {
      this.#queued.delete(objectId)
    }
  }
}

/** Works out a peer's whole symbol from the others' and sends it. The record does not change. */
export async function replaceSymbol(
  context: Context,
  keyring: Keyring,
  record: ObjectRecord,
  slot: number,
  signal?: AbortSignal,
) {
  const { code, peers, random } = context
  const { length } = holdingOf(record, slot)
  const prefer = peers.slots.filter((other) => other !== slot && peers.isResponsive(other))
  const reader = new BodyReader(context, keyring, record, {
    faults: new Faults(context, true),
    prefer,
    signal,
  })
  const init = { base: record, writeId: randomId(random), bodyId: record.bodyId, kind: UploadKind.REPLACE }
  const upload = new Upload(context, { ...init, slots: [slot], signal })

  const rebuild = async (units: Unit[]): Promise<Batch> => {
    const parts = (await reader.open(units)).map(({ symbols }, index) => {
      const { offset } = defined(units[index])
      const symbol = defined(code.rebuild(symbols, [slot]).get(slot))
      return { offset, symbols: new Map([[slot, symbol.subarray(0, Math.max(0, length - offset))]]) }
    })
    return batchOf(parts)
  }
  try {
    let held: Batch | undefined
    for await (const batch of pipelined(
      allUnits(context, reader.metadata.size, length),
      BATCHES_IN_FLIGHT,
      rebuild,
    )) {
      if (held) await upload.add(Promise.resolve(held))
      held = batch
    }
    await upload.finishReplacing(held ?? new Map())
  } catch (error) {
    upload.abandon()
    throw error
  }
}

/** Every stripe and node of an object, in batches, in the order in which they lie. */
export function* allUnits({ layout }: Context, size: number, belowOffset = Infinity): Generator<Unit[]> {
  for (const stripes of layout.batches(0, layout.stripeCount(size))) {
    const units = stripes
      .flatMap((stripe) => pathTo(stripe).filter(({ firstStripe }) => firstStripe === stripe.firstStripe))
      .filter(({ offset }) => offset < belowOffset)
    if (units.length === 0) return
    yield units
  }
}
