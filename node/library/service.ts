import '../os/shim.ts'
import type { PeerId, PrivateKey, Startable } from '@libp2p/interface'
import type * as api from '../../protocol/api.ts'
import { type Configuration, checkConfiguration, missingPeers } from '../../protocol/configuration.ts'
import type { Coordinator } from '../../protocol/coordinator/coordinator.ts'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { Member, memberEntry } from '../../protocol/member/member.ts'
import type { Neighbours } from '../../protocol/neighbours.ts'
import { openShare } from '../../protocol/sealing/shares.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { checkLimits } from '../../protocol/traffic/rate-limit.ts'
import { AddressBook } from '../addresses/address-book.ts'
import { Roster } from '../addresses/roster.ts'
import type { NetworkApi } from '../api/network.ts'
import { type DiscoveryComponents, startDiscovery } from '../discovery/discovery.ts'
import { openDirectory, pathsIn } from '../disk/directory.ts'
import { startFreeingLeftovers } from '../disk/leftovers.ts'
import { noteIfWiped, RollbackGuard } from '../disk/rollback-guard.ts'
import { NotRunningError } from '../errors.ts'
import { loadConfigurationCopy, writeConfigurationCopy } from '../fleet/configuration-copy.ts'
import { formatInvitation, invitable } from '../fleet/invitation.ts'
import { identityOf } from '../fleet/keys.ts'
import { silentLog, systemClock, systemRandom } from '../os/system.ts'
import type { EmulatedLine } from '../transport/emulated-line.ts'
import { Transport, type TransportComponents } from '../transport/transport.ts'
import { mergeLimits } from '../units/rates.ts'
import { type SpoolPlace, withSource } from './spool.ts'

export interface RwmeshInit extends api.RateLimits {
  /** Where this member keeps its symbols and records. One node at a time may use it. */
  directory: string
  /** From `foundStore`, `beginStore` or `joinStore`. Needed at the first start; from then on the directory remembers it. */
  configuration?: Configuration
  /**
   * A file outside `directory` for a copy of the newest configuration. Without it, a member whose directory
   * is lost trusts those revoked since it joined, until it meets another member.
   */
  configurationCopy?: string
  /**
   * A file outside `directory` in which a peer notes how far it has got. Without it, a peer whose directory is wiped
   * votes until another member notices.
   */
  markFile?: string
  /** Set it from the second start on. A peer that finds `directory` empty then waits for other peers to clear it. */
  existedBefore?: boolean
  /** Where to dial members, by name. The addresses that members announce are remembered too. */
  addresses?: Record<string, readonly string[]>
  /** How long this peer keeps superseded and deleted versions. The default is 30. */
  historyDays?: number
  /** The time between scheduled scrubs. The default is 7, and 0 turns them off. */
  scrubDays?: number
  log?: Log
}

export interface RwmeshComponents extends TransportComponents, DiscoveryComponents {
  peerId: PeerId
  /** Must be Ed25519. */
  privateKey: PrivateKey
}

export interface StoreService extends api.Store, Startable {
  /** Resolves once every member has been tried, and those that are there know this node's addresses. */
  ready(): Promise<void>
  /** Takes effect at once, also on transfers under way. A limit that is left out stays as it is. */
  setLimits(limits: api.RateLimits): void
  readonly network: NetworkApi
  /** What folder sync needs to talk to other members directly. */
  readonly neighbours: Neighbours
}

/** How a test mesh reaches into a member. The package's main entry point offers no way to pass one. */
export interface TestHooks {
  line: EmulatedLine
  onStarted(coordinator: Coordinator): void
}

/** The store as a libp2p service: `createLibp2p({ services: { store: rwmesh({ directory }) } })`. */
export function rwmesh(init: RwmeshInit): (components: RwmeshComponents) => StoreService {
  return serviceFactory(init)
}

export function serviceFactory(
  init: RwmeshInit,
  hooks?: TestHooks,
): (components: RwmeshComponents) => StoreService {
  if (typeof init?.directory !== 'string' || init.directory === '')
    throw new InvalidInputError('a directory must be given')
  if (init.configuration !== undefined) checkConfiguration(init.configuration)
  for (const option of ['historyDays', 'scrubDays'] as const) {
    const days = init[option] ?? 0
    if (!Number.isFinite(days) || days < 0)
      throw new InvalidInputError(`${option} must be a number, 0 or more`)
  }
  checkLimits(init)
  return (components) => new Service(components, init, hooks)
}

interface Running {
  member: Member
  transport: Transport
  discovery: { api: NetworkApi; stop(): Promise<void> }
  spool: SpoolPlace
  close(): Promise<void>
}

class Service implements StoreService {
  readonly [Symbol.toStringTag] = 'rwmesh'
  #running: Running | undefined
  #starting: Promise<void> | undefined
  /** Kept here, so that they outlast a stop and start of the libp2p node. */
  #limits: api.RateLimits
  readonly #hooks: TestHooks | undefined

  constructor(
    private readonly components: RwmeshComponents,
    private readonly init: RwmeshInit,
    hooks?: TestHooks,
  ) {
    this.#limits = { uploadLimit: init.uploadLimit, downloadLimit: init.downloadLimit }
    this.#hooks = hooks
  }

  start(): Promise<void> {
    this.#starting ??= this.#open()
    return this.#starting
  }

  afterStart(): void {
    void this.#running?.member.status()
  }

  async stop(): Promise<void> {
    await Promise.allSettled([this.#starting])
    const running = this.#running
    this.#running = undefined
    this.#starting = undefined
    await running?.close()
  }

  get network(): NetworkApi {
    return this.#live.discovery.api
  }

  get neighbours(): Neighbours {
    return this.#live.member.neighbours
  }

  setLimits(limits: api.RateLimits): void {
    this.#limits = mergeLimits(this.#limits, limits)
    this.#running?.member.setLimits(this.#limits)
  }

  async invite(options?: api.InviteOptions): Promise<api.Invitation> {
    const { member, transport } = this.#live
    const addresses = invitable(transport.ownAddresses)
    const { role, expiresMs, ...ticket } = await member.invite(options)
    const invite = formatInvitation({ ...ticket, addresses, inviterId: this.components.peerId.toString() })
    return { invite, role, expires: new Date(expiresMs).toISOString() }
  }

  async ready(): Promise<void> {
    const { member, transport } = this.#live
    transport.announce()
    await member.arrive()
  }

  async put(name: string, content: api.Content, options?: api.PutOptions) {
    return withSource(content, this.#live.spool, (source) => this.#coordinator.put(name, source, options))
  }

  async patch(name: string, content: api.Content, options: api.PatchOptions) {
    return withSource(content, this.#live.spool, (source) => this.#coordinator.patch(name, source, options))
  }

  async *list(folder?: string, options?: api.ReadOptions) {
    yield* this.#coordinator.list(folder, options)
  }

  // These are async, so that a node which is not running rejects and does not throw.
  readonly get: api.Store['get'] = async (...args) => this.#coordinator.get(...args)
  readonly stat: api.Store['stat'] = async (...args) => this.#coordinator.stat(...args)
  readonly changes: api.Store['changes'] = async (...args) => this.#coordinator.changes(...args)
  readonly survey: api.Store['survey'] = async (...args) => this.#coordinator.survey(...args)
  readonly remove: api.Store['remove'] = async (...args) => this.#coordinator.remove(...args)
  readonly move: api.Store['move'] = async (...args) => this.#coordinator.move(...args)
  readonly history: api.Store['history'] = async (...args) => this.#coordinator.history(...args)
  readonly restore: api.Store['restore'] = async (...args) => this.#coordinator.restore(...args)
  readonly inspect: api.Store['inspect'] = async (...args) => this.#coordinator.inspect(...args)
  readonly scrub: api.Store['scrub'] = async (...args) => this.#coordinator.scrub(...args)
  readonly refresh: api.Store['refresh'] = async (...args) => this.#coordinator.refresh(...args)
  readonly revoke: api.Store['revoke'] = async (...args) => this.#live.member.fleet.revoke(...args)
  readonly replace: api.Store['replace'] = async (...args) => this.#live.member.fleet.replace(...args)
  readonly reshape: api.Store['reshape'] = async (...args) => this.#live.member.fleet.reshape(...args)

  async status(options?: api.OperationOptions): Promise<api.StoreStatus> {
    const { member, transport } = this.#live
    return { ...(await member.status(options?.signal)), traffic: { ...transport.traffic } }
  }

  get #live(): Running {
    if (!this.#running) throw new NotRunningError('the node is not running')
    return this.#running
  }

  get #coordinator() {
    return this.#live.member.coordinator
  }

  async #open(): Promise<void> {
    const { components } = this
    const { directory, configuration: offered, configurationCopy: copy, log = silentLog } = this.init
    const { addresses = {}, historyDays, scrubDays } = this.init
    const id = components.peerId.toString()
    if (offered) memberEntry(offered, id)
    if (this.init.existedBefore) await noteIfWiped(directory)
    const {
      configuration,
      disk,
      strays,
      close: closeDirectory,
    } = await openDirectory(directory, id, offered, log)
    // Filled as the parts come up, so that a start that fails midway leaves nothing serving over a closed disk.
    const parts: { stop(): Promise<void> }[] = []
    const close = async () => {
      try {
        for (const part of parts) await part.stop()
      } finally {
        await closeDirectory()
      }
    }
    try {
      const identity = identityOf(components.privateKey)
      const roster = new Roster()
      const paths = pathsIn(directory)
      const { slot, role } = memberEntry(configuration, id)
      if (slot !== undefined && missingPeers(configuration) === 0)
        await openShare(configuration, slot, identity)
      const guard = new RollbackGuard({ ...this.init, disk, storeId: configuration.storeId })
      const member: Member = new Member({
        disk,
        clock: systemClock,
        random: systemRandom,
        log,
        configuration,
        identity,
        historyDays,
        scrubDays,
        ...this.#limits,
        network: {
          request: (to, request) => transport.request(to, request),
          disconnect: (from) => transport.disconnect(from),
          turnToOther: (of) => transport.turnToOther(of),
        },
        savedCopy:
          copy === undefined
            ? undefined
            : await loadConfigurationCopy(copy, { configuration, disk, identity, log }),
        onAdopted: copy === undefined ? undefined : (adopted) => writeConfigurationCopy(copy, adopted),
        onMark: guard.noteMark,
        onMembers: (members) => roster.update(members),
      })
      parts.push(member)
      if (role !== 'client') await guard.check(member)
      const book = await AddressBook.load(paths.addresses, roster, addresses)
      const transport = new Transport(components, {
        storeId: configuration.storeId,
        roster,
        book,
        handle: (senderId, request) => member.handle(senderId, request),
        onHello: (memberId, hello) => member.noteHello(memberId, hello),
        onTrickle: (memberId) => member.noteTrickle(memberId),
        onHangUp: (memberId) => member.noteHangUp(memberId),
        line: this.#hooks?.line,
      })
      parts.push(transport)
      await transport.listen()
      const discovery = await startDiscovery(components, { roster, book, log })
      parts.unshift(discovery)
      // A caller may have changed the limits during the awaits above.
      member.setLimits(this.#limits)
      member.start()
      parts.unshift(
        startFreeingLeftovers({ directory, strays, status: (signal) => member.status(signal), log }),
      )
      this.#hooks?.onStarted(member.coordinator)
      const spool = { folder: paths.spool, hasRoom: disk.hasRoom }
      this.#running = { member, transport, discovery, spool, close }
    } catch (error) {
      await close().catch(ignore)
      throw error
    }
  }
}
