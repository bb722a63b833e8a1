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
import { clashesIn, type Pings } from '../coordinator/repair/fencing.ts'
import type { Chain } from '../fleet/chain.ts'
import type { Link } from '../rpc/link.ts'
import type { Links } from '../rpc/links.ts'
import type { PingReply } from '../schema/index.ts'
import { ignore } from '../support/waiting.ts'
import type { RunWatch } from './run-watch.ts'

interface PresenceInit {
  self: { id: string; name: string }
  runId: string
  chain: Chain
  links: Links
  runs: RunWatch
  latest(): Context
}

/** Which members answered the last round of pings. A ping also redials a member that is away. */
export class Presence {
  /** Counts the times that a peer has come back, or was first seen. */
  returns = 0
  #present = new Map<string, PingReply>()

  constructor(private readonly init: PresenceInit) {}

  async pingAll(): Promise<void> {
    const { runId, runs, chain, links, latest } = this.init
    const { term } = latest().peers.init
    const present = new Map<string, PingReply>()
    const ping = async (link: Link) => {
      const reply = await link.ask('ping', { runId }, term)
      runs.note(link.member.id, reply.runId)
      present.set(link.member.id, reply)
    }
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

  get hasReadQuorum(): boolean {
    return missingPeers(this.init.chain.configuration) === 0 && this.init.latest().peers.canRead(this.#voters)
  }

  get allPeersVote(): boolean {
    return this.init.latest().peers.suffice(this.#voters, 'refresh')
  }

  get hasWriteQuorum(): boolean {
    return this.init.latest().peers.suffice(this.#voters, 'write')
  }

  answerOf(memberId: string): PingReply | undefined {
    return this.#present.get(memberId)
  }

  /** The answers of the peers. */
  get pings(): Pings {
    const pings = new Map<number, PingReply>()
    for (const [seat, member] of seatsOf(this.init.chain.configuration).entries()) {
      const reply = member && this.#present.get(member.id)
      if (reply) pings.set(seat, reply)
    }
    return pings
  }

  get someoneNeedsRebuild(): boolean {
    const { pings } = this
    const clashes = clashesIn(this.init.latest(), pings)
    return [...pings].some(
      ([seat, { rebuilding, doubted }]) => rebuilding && !doubted && !clashes.includes(seat),
    )
  }

  get isDoubted(): boolean {
    const { doubted, provisional } = this.#present.get(this.init.self.id) ?? {}
    return Boolean(doubted || provisional)
  }

  /** Whether any member has heard it from two nodes at once. */
  runsTwice(id: string): boolean {
    return [...this.#present.values()].some(({ clashes }) =>
      clashes.some(({ memberId, isCertain }) => memberId === id && isCertain),
    )
  }

  /** The members that run twice, and whose answer came from the node that has no vote. */
  get answeredByCopy(): string[] {
    return [...this.#present].flatMap(([id, { rebuilding }]) => (rebuilding && this.runsTwice(id) ? id : []))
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
    return [...this.pings].flatMap(([seat, { rebuilding }]) => (rebuilding ? [] : seat))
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
      ...(reply?.rebuilding && reply.doubted && { doubted: true }),
      ...(reply?.provisional && { provisional: true }),
      ...(this.runsTwice(id) && { runsTwice: true }),
      ...(reply?.full && { full: true }),
      ...(heardMs !== undefined && { lastSeen: new Date(heardMs).toISOString() }),
      ...('revokedIn' in member && { revoked: true }),
      ...(isLeaving(member) && { leaving: true }),
    }
  }
}
