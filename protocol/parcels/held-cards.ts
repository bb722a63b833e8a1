import type { Disk } from '../environment.ts'
import { MAX_MEMBERS } from '../limits.ts'
import type { Neighbours } from '../neighbours.ts'
import { type ListedCard, RefusalReason } from '../schema/index.ts'
import { Locks } from '../support/locks.ts'
import type { Tables } from '../tables/tables.ts'
import { diskFull, Refusal } from '../wire/refusal.ts'
import { serialOf, verifyEnvelope } from './envelope.ts'
import { MAX_ENVELOPE_BYTES } from './limits.ts'

interface HeldCardsInit {
  neighbours: Neighbours
  disk: Disk
  tables: Tables
  onChange(): void
}

/** The newest card of each member. Any member may bring one, since its owner has signed it. */
export class HeldCards {
  /** By owner. A row that fails its checksum has 0. */
  readonly #serials = new Map<string, number>()
  readonly #locks = new Locks()

  constructor(private readonly init: HeldCardsInit) {
    const { cards } = init.tables
    for (const owner of cards.keys(2 * MAX_MEMBERS))
      this.#serials.set(owner, cards.intact(owner)?.serial ?? 0)
  }

  get all(): ListedCard[] {
    return [...this.#serials].map(([owner, serial]) => ({ owner, serial }))
  }

  get(owner: string): Uint8Array | undefined {
    return this.init.tables.cards.intact(owner)?.card
  }

  /** Does nothing unless the card is newer than the one held. If it is, `beforeReplacing` runs first. */
  async put(owner: string, card: Uint8Array, beforeReplacing: () => Promise<void>): Promise<void> {
    const { neighbours, disk, tables, onChange } = this.init
    const envelope =
      card.length <= MAX_ENVELOPE_BYTES ? await verifyEnvelope(neighbours, 'card', owner, card) : undefined
    const serial = envelope && serialOf(envelope)
    if (!serial) throw new Refusal(RefusalReason.MALFORMED, 'the card is not one that its owner has signed')
    await this.#locks.run(owner, async () => {
      if (serial <= (this.#serials.get(owner) ?? 0)) return
      if (!(await disk.hasRoom(card.length, 'row'))) throw diskFull()
      await beforeReplacing()
      await disk.commit([tables.cards.put(owner, { serial, card })])
      this.#serials.set(owner, serial)
      onChange()
    })
  }

  drop(owner: string): Promise<void> {
    const { disk, tables, onChange } = this.init
    return this.#locks.run(owner, async () => {
      await disk.commit([tables.cards.remove(owner)])
      this.#serials.delete(owner)
      onChange()
    })
  }
}
