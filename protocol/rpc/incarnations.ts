import type { RowChange } from '../environment.ts'
import { MAX_COUNT } from '../limits.ts'
import type { Incarnation } from '../schema/index.ts'
import type { Tables } from '../tables/tables.ts'

/**
 * The newest incarnation of each member that this one has heard of. A peer takes a new, higher one whenever it regains
 * its vote, and its witnesses note that first. Every request shows the receiver its number, so another copy of the same
 * home, which has a lower one, stops voting.
 */
export class Incarnations {
  /** Sums up the list. A response carries the list only if the request's digest differs. */
  digest = 0
  #byMember = new Map<string, number>()

  constructor(private readonly table: Tables['incarnations']) {}

  get list(): Incarnation[] {
    return [...this.#byMember].flatMap(([memberId, number]) => (number > 0 ? { memberId, number } : []))
  }

  /** The rows that differ from what is known now. */
  get unsaved(): RowChange[] {
    return this.list.flatMap(({ memberId, number }) =>
      number === this.#saved(memberId) ? [] : this.table.put(memberId, { value: number }),
    )
  }

  of(memberId: string): number {
    return this.#byMember.get(memberId) ?? 0
  }

  /** Forgets all but these members. */
  keep(members: readonly { id: string }[]): void {
    this.#byMember = new Map(members.map(({ id }) => [id, this.#byMember.get(id) ?? this.#saved(id)]))
    this.#sumUp()
  }

  note(heard: readonly Incarnation[] = []): void {
    for (const { memberId, number } of heard) {
      if (number <= (this.#byMember.get(memberId) ?? Infinity) || number > MAX_COUNT) continue
      this.#byMember.set(memberId, number)
      this.#sumUp()
    }
  }

  #saved(memberId: string): number {
    return this.table.intact(memberId)?.value ?? 0
  }

  #sumUp(): void {
    this.digest = [...this.#byMember.values()].reduce(
      (sum, number) => (sum + (number % 2 ** 32)) % 2 ** 32,
      0,
    )
  }
}
