import type { MemberStatus, StoreStatus } from '../api.ts'
import {
  hasSeat,
  isLeaving,
  type MemberEntry,
  mayCoordinate,
  missingPeers,
  seatsOf,
} from '../configuration.ts'
import type { Context } from '../coordinator/context.ts'
import type { Disk } from '../environment.ts'
import type { Chain } from '../fleet/chain.ts'
import type { Link } from '../rpc/link.ts'
import type { Links } from '../rpc/links.ts'
import type { PingReply } from '../schema/index.ts'
import { ignore } from '../support/waiting.ts'
import type { Tables } from '../tables/tables.ts'

interface PresenceInit {
  self: { id: string; name: string }
  runId: string
  chain: Chain
  links: Links
  latest(): Context
  disk: Disk
  tables: Tables
}

/** Which members answered the last round of pings. A ping also redials a member that is away. */
export class Presence {
  /** Counts the times that a peer has come back, or was first seen. */
  returns = 0
  #present = new Map<string, PingReply>()

  constructor(private readonly init: PresenceInit) {}

  async pingAll(): Promise<void> {
    const { runId, chain, links, latest } = this.init
    const { term } = latest().peers.init
    const present = new Map<string, PingReply>()
    const ping = async (link: Link) => present.set(link.member.id, await link.ask('ping', { runId }, term))
    await Promise.all(links.all.map((link) => ping(link).catch(ignore)))
    if (latest().peers.init.term !== term) return this.pingAll()
    for (const { id } of chain.configuration.members.filter(hasSeat)) {
      if (present.has(id) && present.get(id)?.runId !== this.#present.get(id)?.runId) this.returns++
    }
    this.#present = present
  }

  get status(): Omit<StoreStatus, 'traffic'> {
    const { self, chain, latest } = this.init
    const { configuration } = chain
    const { code, epoch, members, former } = configuration
    const { peers } = latest()
    const margin = { read: peers.margin(this.#voters, 'read'), write: peers.margin(this.#voters, 'write') }
    const missing = missingPeers(configuration)
    const works = missing === 0 && chain.trusts(self.id)
    return {
      self: self.name,
      code,
      epoch,
      canRead: works && margin.read >= 0,
      canWrite: works && margin.write >= 0,
      margin,
      missing,
      ...(former && { reshaping: { from: former.code } }),
      peers: seatsOf(configuration).flatMap((member) => (member ? this.#statusOf(member) : [])),
      clients: [...members, ...(configuration.revoked ?? []).filter(({ id }) => id === self.id)]
        .filter((member) => !hasSeat(member))
        .map((member) => this.#statusOf(member)),
    }
  }

  /** Saves each peer's mark, so that this node can detect a peer's rollback even after its own restart. */
  async saveMarks(): Promise<void> {
    const { self, links, disk, tables } = this.init
    const changes = links.all.flatMap(({ member, mark }) => {
      const saved = tables.marks.intact(member.id)
      const isSaved = saved?.runId === mark?.runId && saved?.changes === mark?.changes
      return mark && !isSaved && member.id !== self.id ? [tables.marks.put(member.id, mark)] : []
    })
    if (changes.length > 0) await disk.commit(changes)
  }

  get hasReadQuorum(): boolean {
    return missingPeers(this.init.chain.configuration) === 0 && this.init.latest().peers.canRead(this.#voters)
  }

  get allPeersVote(): boolean {
    return this.init.latest().peers.suffice(this.#voters, 'refresh')
  }

  get someoneIsRebuilding(): boolean {
    return this.init.chain.configuration.members.some(
      (member) => hasSeat(member) && this.#present.get(member.id)?.rebuilding,
    )
  }

  get leadsMaintenance(): boolean {
    const { self, chain } = this.init
    const first = chain.configuration.members.find(
      (member) => mayCoordinate(member) && !isLeaving(member) && this.#present.has(member.id),
    )
    return first?.id === self.id && this.hasReadQuorum
  }

  /** The seats of the peers that answered and may vote. */
  get #voters(): number[] {
    return seatsOf(this.init.chain.configuration).flatMap((member, seat) =>
      member && this.#present.get(member.id)?.rebuilding === false ? [seat] : [],
    )
  }

  #statusOf(member: MemberEntry): MemberStatus {
    const { name, id, role, slot } = member
    const reply = this.#present.get(id)
    const link = this.init.links.to(id)
    const heardMs = reply ? undefined : link?.lastHeardMs
    return {
      name,
      id,
      role,
      ...(slot !== undefined && { slot }),
      reachable: reply !== undefined,
      ...(link?.greeting && { release: link.greeting.release }),
      ...(reply?.rebuilding && { rebuilding: true }),
      ...(reply?.full && { full: true }),
      ...(heardMs !== undefined && { lastSeen: new Date(heardMs).toISOString() }),
      ...('revokedIn' in member && { revoked: true }),
      ...(isLeaving(member) && { leaving: true }),
    }
  }
}
