import type { InviteOptions, RateLimits, StoreStatus } from '../api.ts'
import {
  type Configuration,
  hasSeat,
  type MemberEntry,
  missingPeers,
  shapeOf,
  termOf,
} from '../configuration.ts'
import { Checkpoints } from '../coordinator/body/checkpoints.ts'
import { type Context, createContext } from '../coordinator/context.ts'
import { Coordinator } from '../coordinator/coordinator.ts'
import type { Environment, Identity, Network, RowChange } from '../environment.ts'
import { NotAllowedError, TooFewPeersError } from '../errors.ts'
import { Chain } from '../fleet/chain.ts'
import { FleetChanges } from '../fleet/fleet.ts'
import { Gossip } from '../fleet/gossip.ts'
import { Invitations } from '../fleet/invitations.ts'
import {
  CLEARING_WAIT_MS,
  DAY_MS,
  DEFAULT_HISTORY_DAYS,
  DEFAULT_SCRUB_DAYS,
  LIVE_RUN_PINGS,
  PING_ALL_MS,
} from '../limits.ts'
import type { Neighbours } from '../neighbours.ts'
import { ParcelHolder } from '../parcels/holder.ts'
import { type DiskEvidence, Peer } from '../peer/peer.ts'
import { Bundler } from '../rpc/bundler.ts'
import { Incarnations } from '../rpc/incarnations.ts'
import { Link } from '../rpc/link.ts'
import { Links } from '../rpc/links.ts'
import type { Hello, Mark, Request, Response } from '../schema/index.ts'
import { randomId } from '../support/ids.ts'
import { Notifier } from '../support/notifier.ts'
import { Background, ignore, orAborted } from '../support/waiting.ts'
import { openTables, type Tables } from '../tables/tables.ts'
import { createActivity } from '../traffic/activity.ts'
import { Scheduler } from '../traffic/scheduler.ts'
import { greetingIn, OWN_HELLO } from '../wire/greeting.ts'
import { type Direction, isBootstrap } from '../wire/messages.ts'
import { FeedSubscribers } from './feed-subscribers.ts'
import { Heartbeat } from './heartbeat.ts'
import { Maintenance } from './maintenance.ts'
import { Neighbourhood } from './neighbourhood.ts'
import { Presence } from './presence.ts'
import { RequestRouter } from './request-router.ts'
import { RunWatch } from './run-watch.ts'
import { runUpkeep } from './upkeep.ts'

interface MemberInit extends Environment, RateLimits {
  /** The one that this member began with. Later ones are on its disk. */
  configuration: Configuration
  /** The last one given to `onAdopted`, from a copy outside the disk. It shows whether the disk was rolled back. */
  savedCopy?: Configuration
  onAdopted?: (configuration: Configuration) => Promise<void>
  /** Told now and then how far this peer has got. Keep that outside the disk, for `checkDisk`. */
  onMark?: (mark: Mark) => Promise<void>
  identity: Identity
  /** Told at the start, and after each change, whom this member talks to. */
  onMembers?: (members: readonly MemberEntry[]) => void
  /** How long this peer keeps superseded and deleted versions. */
  historyDays?: number
  /** The time between scheduled scrubs. 0 turns them off. */
  scrubDays?: number
}

/** One member of a store: a coordinator, and a peer too if it holds a slot. It does no I/O of its own. */
export class Member {
  readonly coordinator: Coordinator
  readonly fleet: FleetChanges
  readonly neighbours: Neighbours
  readonly #tables: Tables
  readonly #chain: Chain
  readonly #links = new Links((member) => this.#openLink(member))
  readonly #incarnations: Incarnations
  readonly #runs: RunWatch
  readonly #scheduler: Scheduler
  readonly #activity: Context['activity']
  readonly #checkpoints: Checkpoints
  readonly #peer: Peer | undefined
  readonly #parcels: ParcelHolder
  readonly #gossip: Gossip
  readonly #invitations: Invitations
  readonly #router: RequestRouter
  readonly #presence: Presence
  readonly #heartbeat: Heartbeat
  readonly #maintenance: Maintenance
  readonly #commits = new Notifier()
  readonly #background = new Background()
  readonly #stopping = new AbortController()
  #context: Context
  #lastScrub: StoreStatus['lastScrub']

  constructor(private readonly init: MemberInit) {
    const { identity, disk, historyDays = DEFAULT_HISTORY_DAYS, scrubDays = DEFAULT_SCRUB_DAYS } = init
    const self = memberEntry(init.configuration, identity.id)
    const tables = openTables(disk)
    const chain = new Chain(init.configuration, tables, identity, init.savedCopy)
    const { signal } = this.#stopping
    const [background, links, commits] = [this.#background, this.#links, this.#commits]
    const subscribers = new FeedSubscribers()
    const incarnations = new Incarnations({ storeId: init.configuration.storeId, identity, tables })
    const runs = new RunWatch(init.clock, () => LIVE_RUN_PINGS * this.#heartbeatMs)
    const latest = this.#latest
    const parts = { ...init, ownId: self.id, tables, chain, links, incarnations, runs, background, latest }
    this.#incarnations = incarnations
    this.#runs = runs
    this.#tables = tables
    this.#chain = chain
    this.#scheduler = new Scheduler(init.clock)
    this.#scheduler.setLimits(init)
    this.#activity = createActivity(init.clock)
    this.#checkpoints = new Checkpoints(parts, signal)
    const historyMs = historyDays * DAY_MS
    if (self.role !== 'client')
      this.#peer = new Peer({
        ...parts,
        place: chain,
        historyMs,
        parcels: () => this.#parcels,
        onCommit: subscribers.nudge,
      })
    if (chain.hasForgotten && this.#peer) background.track(this.#peer.stopVoting()).catch(ignore)
    const gossip = new Gossip({ ...parts, install: (next, row) => this.#install(next, row) })
    this.#gossip = gossip
    this.#keepLinks()
    this.#context = this.#newContext()

    const fleet = new FleetChanges({ ...parts, gossip, allowed: this.#allowed, working: this.#working })
    const invitations = new Invitations(tables, init)
    const runId = this.#peer?.runId ?? randomId(init.random)
    const presence = new Presence({ ...parts, self, runId })
    const scrubEveryMs = scrubDays === 0 ? Infinity : scrubDays * DAY_MS
    this.fleet = fleet
    this.coordinator = new Coordinator(this.#working, background, commits)
    this.#invitations = invitations
    this.#presence = presence
    this.#heartbeat = new Heartbeat({ ...parts, presence, commits, peer: this.#peer })
    this.#maintenance = new Maintenance({ ...parts, fleet, presence, scrubEveryMs, signal })
    const neighbours = new Neighbourhood({ ...parts, presence, scheduler: this.#scheduler })
    this.neighbours = neighbours
    const parcels = new ParcelHolder({ ...parts, neighbours })
    this.#parcels = parcels
    const answerers = {
      gossip,
      fleet,
      invitations,
      neighbours,
      parcels,
      peer: this.#peer,
      subscribers,
      commits,
    }
    this.#router = new RequestRouter({ ...parts, ...answerers, stopping: signal })
  }

  /** Call before the member answers anything, with the last mark that was given to `onMark`. */
  async checkDisk(evidence: DiskEvidence): Promise<void> {
    if (this.#peer) await this.#background.track(this.#peer.checkDisk(evidence))
  }

  /** Answers a request from a sender whom the transport has authenticated. Never rejects. */
  handle(senderId: string, request: Request): Promise<Response> {
    const answer = () => this.#router.handle(senderId, request)
    const crossesLine =
      senderId !== this.init.identity.id && !isBootstrap(request) && this.#links.to(senderId)
    return this.#background.track(
      crossesLine ? this.#scheduler.serve(request, answer, this.#stopping.signal) : answer(),
    )
  }

  /** The transport exchanges a `hello` on each new connection, and passes on the other member's. */
  noteHello(memberId: string, hello: Hello): void {
    const link = this.#links.to(memberId)
    if (link) link.greeting = greetingIn(hello)
  }

  /** Part of a large message has come from a member, or the member reports that it is receiving one. */
  noteTrickle(memberId: string): void {
    this.#links.to(memberId)?.noteProgress()
  }

  /** The last connection from a member has ended. */
  noteHangUp(memberId: string): void {
    this.#runs.forget(memberId)
  }

  /** Takes effect at once. A limit that is left out stays as it is. */
  setLimits(limits: RateLimits): void {
    this.#scheduler.setLimits(limits)
  }

  /** Pings every member. */
  async status(signal?: AbortSignal): Promise<Omit<StoreStatus, 'traffic'>> {
    await orAborted(this.#presence.pingAll(), signal)
    this.#context.keys.noteQuorum(this.#presence.hasReadQuorum)
    const statusOf = (direction: Direction) => ({
      ...this.#scheduler.statusOf(direction),
      ...this.#activity[direction].status,
    })
    const transfers = { upload: statusOf('upload'), download: statusOf('download') }
    return { ...this.#presence.status, transfers, ...(this.#lastScrub && { lastScrub: this.#lastScrub }) }
  }

  /** Pings every member, and fetches any newer configuration that their answers reveal. */
  async checkIn(): Promise<void> {
    await this.status()
    await this.#gossip.fillIn()
  }

  /** Checks in, and gives doubted peers their votes back if that is quick. */
  async arrive(): Promise<void> {
    await this.checkIn()
    const clearing = this.#background.track(this.#maintenance.clearDoubted()).catch(ignore)
    await new Promise<void>((resolve) => {
      void clearing.then(this.init.clock.after(CLEARING_WAIT_MS, resolve)).then(resolve)
    })
  }

  async invite(options: InviteOptions = {}) {
    const { storeId } = this.#allowed().configuration
    return { storeId, ...(await this.#invitations.create(options)) }
  }

  /** Starts the upkeep. Without it, the member only does what it is asked. */
  start(): void {
    const { clock, log } = this.init
    const heartbeat = () => this.checkIn().then(() => this.#heartbeat.followUp())
    const parts = {
      peer: this.#peer,
      parcels: this.#parcels,
      checkpoints: this.#checkpoints,
      maintenance: this.#maintenance,
    }
    const { signal } = this.#stopping
    void this.#background.track(
      runUpkeep({ ...parts, heartbeat, heartbeatMs: this.#heartbeatMs, clock, log, signal }),
    )
  }

  /** Operations under way fail. Once this resolves, the disk is no longer in use. */
  async stop(): Promise<void> {
    this.#stopping.abort()
    for (const link of this.#links.all) link.close()
    this.#context.keys.forget()
    this.#commits.notify()
    await Promise.all([this.#peer?.stop(), this.#background.idle()])
    await this.#peer?.stop()
    await this.#heartbeat.saveMarks().catch(ignore)
  }

  get #heartbeatMs(): number {
    return PING_ALL_MS * Math.ceil(this.#links.all.length / 32 || 1)
  }

  readonly #latest = (): Context => this.#context

  readonly #allowed = (): Context => {
    const { id } = this.init.identity
    if (this.#chain.trusts(id)) return this.#context
    throw new NotAllowedError(
      this.#links.to(id)
        ? 'this member only stores: it may not read or write'
        : 'this member was revoked, and no longer belongs to the store',
    )
  }

  readonly #working = (): Context => {
    const context = this.#allowed()
    const missing = missingPeers(context.configuration)
    if (missing === 0) return context
    const { n } = context.configuration.code
    throw new TooFewPeersError(
      `${n - missing} of ${n} peers have joined, and the store needs all to begin; see "rwmesh invite"`,
      [],
    )
  }

  async #install(next: Configuration, row: RowChange): Promise<void> {
    const { identity, disk, log } = this.init
    const present = this.#chain.configuration
    const isSeatedIn = ({ members }: Configuration) =>
      members.some((member) => member.id === identity.id && hasSeat(member))
    const gained = shapeOf(next).codedIn === shapeOf(present).codedIn ? 'taken over' : 'new'
    const seat = !isSeatedIn(present) && isSeatedIn(next) ? gained : 'as before'
    const isNewTerm = termOf(next) !== termOf(present)
    const change = async () => {
      this.#stopping.signal.throwIfAborted()
      await this.#background.track(this.#peer?.adopt(row, seat) ?? disk.commit([row]))
      this.#chain.note(next)
      if (this.#stopping.signal.aborted) return
      this.#keepLinks()
      log.info({ epoch: next.epoch }, 'adopted a configuration')
      if (!isNewTerm) return
      this.#context.keys.forget()
      this.#context = this.#newContext()
      this.#commits.notify()
    }
    await (isNewTerm ? this.#router.betweenTerms(change) : change())
    await this.init.onAdopted?.(next).catch(() => log.warn({}, 'could not save a copy of the configuration'))
  }

  #keepLinks(): void {
    const { members } = this.#chain.configuration
    const kept = members.some(({ id }) => id === this.init.identity.id) ? members : []
    this.#incarnations.keep(kept)
    this.#links.keep(kept)
    this.init.onMembers?.(kept)
  }

  #openLink({ id, name }: MemberEntry): Link {
    const { configuration, identity, clock } = this.init
    const itself: Network = { request: (_, request) => this.handle(id, request), disconnect: ignore }
    const network = new Bundler(id === identity.id ? itself : this.init.network, () => link.offers('bundle'))
    const scheduler = id === identity.id ? undefined : this.#scheduler
    const { reconcile, notice: onEpoch } = this.#gossip
    const { storeId } = configuration
    const incarnations = this.#incarnations
    const link: Link = new Link(
      { id, name },
      { storeId, network, clock, scheduler, incarnations, reconcile, onEpoch },
    )
    if (id === identity.id) link.greeting = greetingIn(OWN_HELLO)
    link.mark = this.#tables.marks.intact(id)
    return link
  }

  #newContext(): Context {
    const { identity, clock } = this.init
    return createContext(this.#chain.configuration, {
      ...this.init,
      ownId: identity.id,
      linkTo: this.#links.to,
      incarnations: this.#incarnations,
      clashes: () => this.#runs.clashes,
      latest: this.#latest,
      activity: this.#activity,
      checkpoints: this.#checkpoints,
      onScrubbed: (report) => {
        this.#lastScrub = { finished: new Date(clock.now()).toISOString(), report }
      },
    })
  }
}

export function memberEntry({ members }: Configuration, id: string): MemberEntry {
  const member = members.find((candidate) => candidate.id === id)
  if (!member) throw new NotAllowedError(`this node's identity (${id}) is not a member of the store`)
  return member
}
