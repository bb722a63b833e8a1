import type { MemberEntry } from '../configuration.ts'
import type { Link } from './link.ts'

/** A link to each member, this one too. Links outlast terms, and with them what is known of each member. */
export class Links {
  readonly #byId = new Map<string, Link>()

  constructor(private readonly open: (member: MemberEntry) => Link) {}

  get all(): Link[] {
    return [...this.#byId.values()]
  }

  readonly to = (memberId: string): Link | undefined => this.#byId.get(memberId)

  /** Closes the links to all others. */
  keep(members: readonly MemberEntry[]): void {
    for (const [memberId, link] of this.#byId) {
      if (members.some(({ id }) => id === memberId)) continue
      link.close()
      this.#byId.delete(memberId)
    }
    for (const member of members) if (!this.#byId.has(member.id)) this.#byId.set(member.id, this.open(member))
  }
}
