import type { MemberEntry } from '../../protocol/configuration.ts'

/** Who belongs to the store at this moment. Empty until the service has started. */
export class Roster {
  #members = new Map<string, MemberEntry>()
  readonly #listeners = new Set<() => void>()

  get members(): MemberEntry[] {
    return [...this.#members.values()]
  }

  has(memberId: string): boolean {
    return this.#members.has(memberId)
  }

  /** A stranger goes by its id. */
  nameOf(id: string): string {
    return this.#members.get(id)?.name ?? id
  }

  update(members: readonly MemberEntry[]): void {
    this.#members = new Map(members.map((member) => [member.id, member]))
    for (const listener of this.#listeners) listener()
  }

  /** Returns the function that ends the subscription. */
  subscribe(listener: () => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }
}
