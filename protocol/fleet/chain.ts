import { type Configuration, checkConfiguration, digestOf, mayCoordinate, shapeOf } from '../configuration.ts'
import type { Identity, RowChange } from '../environment.ts'
import { MAX_CONFIGURATION_BYTES, MAX_PAGE_BYTES, MAX_PAGE_ENTRIES } from '../limits.ts'
import type { Place } from '../peer/storage.ts'
import type { SignedConfiguration } from '../schema/index.ts'
import { fromSortable, sortable } from '../support/ids.ts'
import type { Tables } from '../tables/tables.ts'

/** A proposal is signed so that no peer can make one up, and a configuration once it is known to be decided. */
type Stage = 'proposal' | 'configuration'

/**
 * Every configuration that the store has had. Each is signed by a member that may write according to the
 * one before, so a member that has slept through any number of changes can take them from anyone.
 */
export class Chain implements Place {
  configuration: Configuration
  /** Whether the disk has lost its newest configuration, through corruption, a wipe or a restored backup. */
  readonly hasForgotten: boolean
  readonly #slots = new Map<number, number>()
  readonly #stored = new Set<number>()

  /** `first` is the configuration that this member began with, and `savedCopy` one that it is known to have adopted. */
  constructor(
    first: Configuration,
    private readonly tables: Tables,
    private readonly identity: Identity,
    savedCopy = first,
  ) {
    this.configuration = first
    this.#noteSlots()
    const epochs = tables.configurations.keys(2 ** 31 - 1).map(fromSortable)
    for (const epoch of epochs) {
      const signed = tables.configurations.intact(sortable(epoch))
      if (signed) this.note(JSON.parse(signed.json))
    }
    this.hasForgotten = Math.max(epochs.at(-1) ?? 0, savedCopy.epoch) > this.configuration.epoch
    this.#advance(savedCopy)
  }

  slotIn(codedIn: number): number | undefined {
    return this.#slots.get(codedIn)
  }

  /** The first epoch that this member could not pass on. It lacks those from before it joined. */
  get firstLacking(): number {
    let epoch = 2
    while (this.#stored.has(epoch)) epoch++
    return epoch
  }

  /** The signed configurations after `afterEpoch` and up to `lastEpoch`, as many as fit in a message. */
  page(afterEpoch: number, lastEpoch = this.configuration.epoch): SignedConfiguration[] {
    const page: SignedConfiguration[] = []
    for (let epoch = afterEpoch + 1, room = MAX_PAGE_BYTES; epoch <= lastEpoch && room > 0; epoch++) {
      const signed = this.tables.configurations.intact(sortable(epoch))
      if (!signed) this.#stored.delete(epoch)
      if (!signed || page.length === MAX_PAGE_ENTRIES) break
      page.push(signed)
      room -= Buffer.byteLength(signed.json)
    }
    return page
  }

  async sign(json: string, stage: Stage): Promise<SignedConfiguration> {
    return { json, signerId: this.identity.id, signature: await this.identity.sign(signedBytes(json, stage)) }
  }

  /** Undefined unless it is a configuration of this store that this release can run. */
  parse({ json }: SignedConfiguration): Configuration | undefined {
    try {
      const configuration: unknown = Buffer.byteLength(json) <= MAX_CONFIGURATION_BYTES && JSON.parse(json)
      checkConfiguration(configuration)
      return configuration.storeId === this.configuration.storeId ? configuration : undefined
    } catch {
      return undefined
    }
  }

  /** Whether it directly follows the present configuration, and is signed by a member that may write in the present one. */
  async isNext(signed: SignedConfiguration, stage: Stage): Promise<boolean> {
    const { json, signerId, signature } = signed
    const { epoch, previous } = this.parse(signed) ?? {}
    if (epoch !== this.configuration.epoch + 1 || previous !== digestOf(this.configuration)) return false
    return this.trusts(signerId) && this.identity.verify(signerId, signedBytes(json, stage), signature)
  }

  trusts(memberId: string): boolean {
    return this.configuration.members.some((member) => member.id === memberId && mayCoordinate(member))
  }

  rowOf(signed: SignedConfiguration, { epoch }: Configuration): RowChange {
    return this.tables.configurations.put(sortable(epoch), signed)
  }

  /** Call once its row is durable. */
  note(configuration: Configuration): void {
    this.#stored.add(configuration.epoch)
    this.#advance(configuration)
  }

  #advance(configuration: Configuration): void {
    if (configuration.epoch <= this.configuration.epoch) return
    this.configuration = configuration
    this.#noteSlots()
  }

  #noteSlots(): void {
    const { members, former } = this.configuration
    const { slot, formerSlot } = members.find(({ id }) => id === this.identity.id) ?? {}
    if (slot !== undefined) this.#slots.set(shapeOf(this.configuration).codedIn, slot)
    if (former && formerSlot !== undefined) this.#slots.set(former.codedIn, formerSlot)
  }
}

function signedBytes(json: string, stage: Stage): Uint8Array {
  return Buffer.from(`rwmesh ${stage}\0${json}`)
}
