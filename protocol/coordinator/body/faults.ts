import type { Extent, ObjectRecord } from '../../schema/index.ts'
import type { Context } from '../context.ts'

/** The bad symbols met while reading one body. */
export class Faults {
  /** Slots that gave wrong bytes. */
  readonly corrupt = new Set<number>()
  /** Slots that could not give their symbol at all. */
  readonly missing = new Set<number>()
  /** Slots whose wrong bytes are still there. */
  readonly unrepaired = new Set<number>()
  /** Slots that did not answer, so that nothing is known of their symbols. */
  readonly unheard = new Set<number>()

  /** `context` is that of the body's shape, whose slots these are. */
  constructor(
    readonly context: Context,
    readonly repairs: boolean,
  ) {}

  get slots(): Set<number> {
    return new Set([...this.corrupt, ...this.missing])
  }

  get names(): string[] {
    return this.context.peers.names(this.slots)
  }

  noteMissing(slot: number, record: ObjectRecord): void {
    this.#note(this.missing, slot, record, 'a peer has lost a symbol')
  }

  /** `right` is what the peer should have given. */
  async noteCorrupt(slot: number, record: ObjectRecord, right: Extent): Promise<void> {
    this.#note(this.corrupt, slot, record, 'a peer holds a corrupt symbol')
    if (!this.repairs) return void this.unrepaired.add(slot)
    await this.context.peers
      .ask(slot, 'repair', { record, extents: [right] })
      .catch(() => this.unrepaired.add(slot))
  }

  #note(slots: Set<number>, slot: number, { objectId }: ObjectRecord, message: string): void {
    if (!slots.has(slot)) this.context.log.warn({ peer: this.context.peers.name(slot), objectId }, message)
    slots.add(slot)
  }
}
