import type { Identity, RowChange } from '../environment.ts'
import type { Incarnation } from '../schema/index.ts'
import type { Tables } from '../tables/tables.ts'

interface IncarnationsInit {
  storeId: string
  identity: Identity
  tables: Tables
}

/**
 * The newest incarnation of each member that this one has heard of. A peer takes a new, higher one whenever it regains
 * its vote, and its witnesses note that first. Every request shows the receiver its number, so another copy of the same
 * home, which has a lower one, stops voting. A peer signs its own, so that no other member can take its vote this way.
 */
export class Incarnations {
  /** Sums up the list, and is 0 only if that is empty. A response carries the list only if the request's digest differs. */
  digest = 0
  /** Counts the times that a higher number was heard of. */
  updates = 0
  #byMember = new Map<string, Incarnation | undefined>()

  constructor(private readonly init: IncarnationsInit) {}

  get list(): Incarnation[] {
    return [...this.#byMember.values()].filter((incarnation) => incarnation !== undefined)
  }

  /** The rows that differ from what is known now. */
  get unsaved(): RowChange[] {
    const table = this.init.tables.incarnations
    return this.list.flatMap((each) =>
      each.number === table.intact(each.memberId)?.number ? [] : table.put(each.memberId, each),
    )
  }

  of(memberId: string): number | undefined {
    return this.#byMember.get(memberId)?.number
  }

  /** Forgets all but these members. */
  keep(members: readonly { id: string }[]): void {
    const table = this.init.tables.incarnations
    this.#byMember = new Map(members.map(({ id }) => [id, this.#byMember.get(id) ?? table.intact(id)]))
    this.#sumUp()
  }

  async signOwn(number: number): Promise<Incarnation> {
    const { identity } = this.init
    return { memberId: identity.id, number, signature: await identity.sign(this.#signedBytes(number)) }
  }

  /** Never rejects. It checks at most one signature for each member. */
  async note(heard: readonly Incarnation[]): Promise<void> {
    for (const [memberId, { number, signature }] of new Map(heard.map((each) => [each.memberId, each]))) {
      const isNews = () => this.#byMember.has(memberId) && number > (this.of(memberId) ?? 0)
      if (!isNews()) continue
      const verifying = this.init.identity.verify(memberId, this.#signedBytes(number), signature)
      if (!(await verifying.catch(() => false)) || !isNews()) continue
      this.#byMember.set(memberId, { memberId, number, signature: Buffer.from(signature) })
      this.updates++
      this.#sumUp()
    }
  }

  #signedBytes(number: number): Uint8Array {
    return Buffer.from(`rwmesh incarnation\0${this.init.storeId}/${number}`)
  }

  #sumUp(): void {
    const { list } = this
    const sum = list.reduce((total, { number }) => (total + (number % 2 ** 31)) % 2 ** 31, 0)
    this.digest = list.length === 0 ? 0 : sum + 1
  }
}
