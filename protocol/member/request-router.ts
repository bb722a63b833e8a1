import type { Role } from '../api.ts'
import { hasSeat } from '../configuration.ts'
import type { Disk, Log } from '../environment.ts'
import { StoreError } from '../errors.ts'
import type { Chain } from '../fleet/chain.ts'
import type { FleetChanges } from '../fleet/fleet.ts'
import type { Gossip } from '../fleet/gossip.ts'
import type { Invitations } from '../fleet/invitations.ts'
import { normalizeMemberName } from '../names.ts'
import type { ParcelHolder } from '../parcels/holder.ts'
import type { Peer, PeerKind } from '../peer/peer.ts'
import type { Incarnations } from '../rpc/incarnations.ts'
import type { Links } from '../rpc/links.ts'
import {
  type JoinReply,
  type JoinRequest,
  type PingReply,
  type PingRequest,
  RefusalReason,
  type Request,
  type Response,
} from '../schema/index.ts'
import { defined } from '../support/defined.ts'
import type { Notifier } from '../support/notifier.ts'
import { Background, ignore } from '../support/waiting.ts'
import { admit, notAMember } from '../wire/admission.ts'
import { OWN_HELLO } from '../wire/greeting.ts'
import { isBootstrap, isForNeighbour, type Kind } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'
import type { FeedSubscribers } from './feed-subscribers.ts'
import type { Neighbourhood } from './neighbourhood.ts'
import type { RunWatch } from './run-watch.ts'

interface RequestRouterInit {
  ownId: string
  chain: Chain
  links: Links
  incarnations: Incarnations
  runs: RunWatch
  gossip: Gossip
  fleet: FleetChanges
  invitations: Invitations
  neighbours: Neighbourhood
  parcels: ParcelHolder
  /** Absent for a client. */
  peer: Peer | undefined
  subscribers: FeedSubscribers
  commits: Notifier
  disk: Disk
  log: Log
  stopping: AbortSignal
}

type Reply = Omit<Response, 'id' | 'epoch'>

const NOT_A_PEER: PingReply = { rebuilding: false, generation: 0, runId: '', clashes: [] }

/** Checks every request, and hands it to the part of the member that answers it. */
export class RequestRouter {
  readonly #serving = new Background()
  #pause: Promise<void> | undefined

  constructor(private readonly init: RequestRouterInit) {}

  /** Never rejects. */
  async handle(senderId: string, request: Request): Promise<Response> {
    const { chain, incarnations, log, stopping } = this.init
    let reply: Reply
    try {
      while (this.#pause) await this.#pause
      if (stopping.aborted) throw new Refusal(RefusalReason.AWAY, 'away')
      reply = await (isBootstrap(request)
        ? this.#answerBootstrap(senderId, request)
        : this.#answer(senderId, request))
    } catch (error) {
      reply = { refusal: Refusal.noting(error, log).reply }
    }
    if (isBootstrap(request) || !this.init.links.to(senderId)) return { id: request.id, epoch: 0, ...reply }
    if (incarnations.digest !== (request.incarnationsDigest ?? 0) && !request.hello)
      reply.heardOf = { incarnations: incarnations.list }
    return { id: request.id, epoch: chain.configuration.epoch, ...reply }
  }

  /**
   * Runs `change` while the peer is answering no request. Whatever the peer accepted in the old term is then on disk
   * before it answers anything in the new one.
   */
  async betweenTerms(change: () => Promise<void>): Promise<void> {
    const changing = this.#serving.idle().then(change)
    this.#pause = changing.catch(ignore).then(() => {
      this.#pause = undefined
    })
    await this.#pause
    return changing
  }

  async #answer(senderId: string, request: Request): Promise<Reply> {
    const { ownId, chain, links, peer, subscribers } = this.init
    const self = chain.configuration.members.find(({ id }) => id === ownId)
    if (!self) throw new Refusal(RefusalReason.FAILED, 'it was revoked')
    const kind = admit(chain.configuration, senderId, request)
    const link = defined(links.to(senderId))
    // A member that has just come back must not be left out of the next creation.
    link.noteAlive()
    if (request.ping?.runId) this.init.runs.note(senderId, request.ping.runId)
    if (isForNeighbour(kind)) {
      const sender = defined(chain.configuration.members.find(({ id }) => id === senderId))
      return { [kind]: await this.init.neighbours.answer(kind, defined(request[kind]), sender) }
    }
    if (!isForPeer(kind)) return this.#answerAsMember(request)
    if (!peer || !(hasSeat(self) || kind === 'room')) {
      if (request.ping)
        return {
          ping: await this.#completePing(senderId, request.ping, {
            ...NOT_A_PEER,
            doubted: peer?.lacksVote || undefined,
          }),
        }
      throw new Refusal(RefusalReason.NOT_ALLOWED, 'it holds no symbols')
    }
    if (request.feed?.watch) subscribers.add(link)
    // A reminder can take this peer's vote away, and only members that may write are trusted that far.
    const reminder = (request.mark || request.incarnation) && chain.trusts(senderId) ? request : undefined
    const answer = await this.#serving.track(peer.answer(kind, defined(request[kind]), reminder))
    const reply: Reply = { [kind]: answer, mark: peer.mark }
    if (request.ping) reply.ping = await this.#completePing(senderId, request.ping, defined(reply.ping))
    return reply
  }

  async #completePing(senderId: string, { runId }: PingRequest, reply: PingReply): Promise<PingReply> {
    const { peer, parcels, disk, runs } = this.init
    // Only a heartbeat waits for the disk. Other pings measure the link.
    const isFull = runId !== undefined && (await (peer ?? disk).isFull().catch(ignore))
    const parcelsDigest = runId !== undefined && parcels.digestFor(senderId)
    return {
      ...reply,
      clashes: runs.clashes,
      ...(isFull && { full: true }),
      ...(parcelsDigest && { parcelsDigest }),
    }
  }

  async #answerAsMember({ hello, enrol }: Request): Promise<Reply> {
    if (hello) return { hello: OWN_HELLO }
    if (!enrol) {
      this.init.commits.notify()
      return { nudge: {} }
    }
    await this.init.fleet
      .enrol({ name: enrol.name, id: enrol.id, role: enrol.role as Role })
      .catch((error) => {
        throw error instanceof StoreError ? new Refusal(RefusalReason.FAILED, error.message) : error
      })
    return { enrol: {} }
  }

  async #answerBootstrap(senderId: string, { storeId, configure, join }: Request): Promise<Reply> {
    const { chain, gossip } = this.init
    if (storeId !== chain.configuration.storeId) throw notAMember()
    return configure
      ? { configure: await gossip.answer(senderId, configure) }
      : { join: await this.#takeIn(senderId, defined(join)) }
  }

  async #takeIn(id: string, { secret, name }: JoinRequest): Promise<JoinReply> {
    const { invitations, fleet } = this.init
    const reply = { configuration: '', addresses: [], errorName: '', errorMessage: '' }
    try {
      const configuration = await invitations.redeem(secret, id, (role, force) =>
        fleet.enrol({ name: normalizeMemberName(name), id, role }, force),
      )
      return { ...reply, configuration: JSON.stringify(configuration) }
    } catch (error) {
      if (!(error instanceof StoreError)) throw error
      return { ...reply, errorName: error.name, errorMessage: error.message }
    }
  }
}

function isForPeer(kind: Kind): kind is PeerKind {
  return kind !== 'hello' && kind !== 'nudge' && kind !== 'enrol'
}
