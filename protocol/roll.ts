import type { MemberStatus, StoreStatus } from './api.ts'
import { type Configuration, type MemberEntry, mayCoordinate } from './configuration.ts'
import type { Link } from './coordinator/link.ts'
import type { Disk } from './environment.ts'
import type { Tables } from './peer/rows.ts'
import type { PingReply } from './schema/index.ts'
import { ignore } from './support/waiting.ts'

/** Who is there, as of the last call of the roll. Calling it also redials whoever is not. */
export class Roll {
  /** Counts the times that a peer has come back, or was first seen. */
  returns = 0
  #present = new Map<string, PingReply>()

  constructor(
    private readonly configuration: Configuration,
    private readonly self: MemberEntry,
    private readonly links: readonly Link[],
    private readonly disk: Disk,
    private readonly tables: Tables,
  ) {
    for (const link of links) link.mark = tables.marks.intact(link.member.id)
  }

  async call(): Promise<Omit<StoreStatus, 'traffic'>> {
    const present = new Map<string, PingReply>()
    const ping = async (link: Link) => present.set(link.member.id, await link.ask('ping', {}))
    await Promise.all(this.links.map((link) => ping(link).catch(ignore)))
    for (const { id, slot } of this.configuration.members) {
      if (slot !== undefined && present.get(id)?.runId !== this.#present.get(id)?.runId && present.has(id))
        this.returns++
    }
    this.#present = present

    const { code, epoch, members } = this.configuration
    const statuses = members.map((member): MemberStatus => {
      const rebuilding = present.get(member.id)?.rebuilding ? { rebuilding: true } : {}
      return { ...member, reachable: present.has(member.id), ...rebuilding }
    })
    return {
      self: this.self.name,
      code,
      epoch,
      margin: { read: this.#voters - code.r, write: this.#voters - Math.max(code.r, code.w) },
      missing: 0,
      canRead: mayCoordinate(this.self) && this.hasReadQuorum,
      canWrite: mayCoordinate(this.self) && this.#voters >= Math.max(code.r, code.w),
      peers: statuses.filter(({ slot }) => slot !== undefined).sort((a, b) => (a.slot ?? 0) - (b.slot ?? 0)),
      clients: statuses.filter(({ slot }) => slot === undefined),
    }
  }

  /** Notes how far each peer has got, so that a later rollback shows even after a restart. */
  async saveMarks(): Promise<void> {
    const changes = this.links.flatMap(({ member, mark }) => {
      const saved = this.tables.marks.intact(member.id)
      const isSaved = saved?.runId === mark?.runId && saved?.changes === mark?.changes
      return mark && !isSaved && member !== this.self ? [this.tables.marks.put(member.id, mark)] : []
    })
    if (changes.length > 0) await this.disk.commit(changes)
  }

  get hasReadQuorum(): boolean {
    return this.#voters >= this.configuration.code.r
  }

  get allPeersVote(): boolean {
    return this.#voters === this.configuration.code.n
  }

  get someoneIsRebuilding(): boolean {
    return [...this.#present.values()].some(({ rebuilding }) => rebuilding)
  }

  get isCaretaker(): boolean {
    const first = this.configuration.members.find(
      (member) => mayCoordinate(member) && this.#present.has(member.id),
    )
    return first === this.self && this.hasReadQuorum
  }

  get #voters(): number {
    const votes = ({ id, slot }: MemberEntry) =>
      slot !== undefined && this.#present.get(id)?.rebuilding === false
    return this.configuration.members.filter(votes).length
  }
}
