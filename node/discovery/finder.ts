import type { Connection } from '@libp2p/interface'
import type { Log } from '../../protocol/environment.ts'
import { type AddressBook, isLoopback, MAX_ADDRESSES, withoutPeerId } from '../addresses/address-book.ts'
import { memberConnections } from '../addresses/connections.ts'
import { signRecord } from '../addresses/records.ts'
import type { Roster } from '../addresses/roster.ts'
import { tryPatch } from '../os/fallbacks.ts'
import { AddressExchange } from './address-exchange.ts'
import type { DiscoveryComponents } from './components.ts'
import { interfaceAddresses, startLan } from './lan.ts'
import { Paths } from './paths.ts'
import { startRelay } from './relay.ts'

/** Rounds also come by the clock, because no portable event tells of a change of this machine's addresses. */
const ROUND_MS = 2000
/** A round waits this long, so that one round serves a burst of events. */
const GATHER_MS = 50
/** The time for the LAN and members to say where the others are, when this node or the roster has changed. */
const SETTLE_MS = 2000

export interface FinderInit {
  roster: Roster
  book: AddressBook
  log: Log
  /** Whether the libp2p node is the store's alone. */
  isDedicated: boolean
}

/** Runs mDNS, the relay and the exchange of addresses. Each event schedules a round, which brings them up to date. */
export class Finder {
  readonly #exchange: AddressExchange
  readonly #paths: Paths
  #stopLan: (() => Promise<void>) | undefined
  #stopRelay: (() => Promise<void>) | undefined
  #unsubscribe: (() => void)[] = []
  #interfaces: string | undefined
  #rounds: Promise<void> = Promise.resolve()
  #nextRound: NodeJS.Timeout | undefined
  #isFailing = false
  #signedMs = -Infinity

  constructor(
    private readonly components: DiscoveryComponents,
    private readonly init: FinderInit,
  ) {
    this.#exchange = new AddressExchange(components, init.roster, init.book, init.isDedicated)
    this.#paths = new Paths(components, init.roster, init.book)
  }

  async start(): Promise<void> {
    const { roster, book, isDedicated } = this.init
    const { connectionManager, events } = this.components
    if (isDedicated) this.#stopRelay = await startRelay(this.components, roster)
    await this.#exchange.start()

    const onOpen = ({ detail }: CustomEvent<Connection>) => {
      this.#paths.noteConnection(detail)
      const isFirst = memberConnections(connectionManager, roster).size === 1
      if (isFirst && roster.has(detail.remotePeer.toString())) this.#expectNews()
      this.#scheduleRound()
    }
    const onListening = () => {
      this.#confirmOwnAddresses()
      this.#scheduleRound()
    }
    events.addEventListener('connection:open', onOpen)
    events.addEventListener('connection:close', this.#scheduleRound)
    events.addEventListener('transport:listening', onListening)
    const clock = setInterval(this.#scheduleRound, ROUND_MS).unref()
    this.#unsubscribe = [
      () => events.removeEventListener('connection:open', onOpen),
      () => events.removeEventListener('connection:close', this.#scheduleRound),
      () => events.removeEventListener('transport:listening', onListening),
      () => clearInterval(clock),
      roster.subscribe(() => {
        this.#expectNews()
        this.#scheduleRound()
      }),
      book.subscribe((memberId) => {
        this.#paths.noteNews(memberId)
        this.#scheduleRound()
      }),
    ]
    this.#expectNews()
    this.#scheduleRound()
  }

  async stop(): Promise<void> {
    for (const unsubscribe of this.#unsubscribe) unsubscribe()
    clearTimeout(this.#nextRound)
    await this.#rounds
    await Promise.all([this.#exchange.stop(), this.#stopLan?.(), this.#stopRelay?.()])
  }

  readonly #scheduleRound = (): void => {
    this.#nextRound ??= setTimeout(() => {
      this.#rounds = this.#rounds.then(async () => {
        this.#nextRound = undefined
        try {
          await this.#round()
          this.#isFailing = false
        } catch (error) {
          if (!this.#isFailing) this.init.log.warn({ cause: String(error) }, 'discovery failed')
          this.#isFailing = true
        }
      })
    }, GATHER_MS)
  }

  async #round(): Promise<void> {
    await this.#followInterfaces()
    await this.#signOwnAddresses()
    this.#exchange.tellAll()
    this.#paths.preferDirect()
  }

  get #usesLan(): boolean {
    return this.init.isDedicated && this.components.addressManager.getListenAddrs().length > 0
  }

  async #followInterfaces(): Promise<void> {
    const interfaces = interfaceAddresses().sort().join()
    if (interfaces === this.#interfaces) return
    if (this.#interfaces !== undefined) {
      this.init.log.info({}, "this machine's addresses changed")
      this.#paths.noteMove()
      this.#expectNews()
    }
    this.#interfaces = interfaces
    this.#confirmOwnAddresses()
    await this.#stopLan?.()
    this.#stopLan = this.#usesLan ? await startLan(this.components, this.init.book) : undefined
  }

  #expectNews(): void {
    const { roster, book } = this.init
    const isRemote = ({ id }: { id: string }) => !book.addressesOf(id).every(isLoopback)
    if (this.#usesLan || roster.members.some(isRemote))
      book.expectsNewsUntilMs = performance.now() + SETTLE_MS
  }

  /** libp2p keeps quiet about a public address until AutoNAT has confirmed it, and none runs here. */
  #confirmOwnAddresses(): void {
    if (!this.init.isDedicated) return
    const { addressManager } = this.components
    tryPatch('libp2p addresses', () => {
      for (const { multiaddr, type, verified } of addressManager.getAddressesWithMetadata()) {
        if (type === 'transport' && !verified) addressManager.confirmObservedAddr(multiaddr, { type })
      }
    })
  }

  async #signOwnAddresses(): Promise<void> {
    const { addressManager, peerId, privateKey } = this.components
    const { book } = this.init
    // Those that the operator announces come last, and are the ones to keep.
    const addresses = addressManager.getAddresses().map(withoutPeerId).reverse().slice(0, MAX_ADDRESSES)
    const last = book.recordOf(peerId.toString())
    const isStarting = addresses.length === 0 && addressManager.getListenAddrs().length > 0
    if (isStarting || addresses.join() === (last?.addresses.join() ?? '')) return
    // Without a pause, two running copies of one home would sign ever higher numbers against each other.
    if (performance.now() - this.#signedMs < ROUND_MS / 2) return
    this.#signedMs = performance.now()
    const now = BigInt(Date.now())
    const sequence = last && last.sequence >= now ? last.sequence + 1n : now
    book.learnRecord(await signRecord(privateKey, addresses, sequence))
  }
}
