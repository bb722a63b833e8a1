import type { Connection, PeerId, Stream } from '@libp2p/interface'
import type { AddressManager, Registrar } from '@libp2p/interface-internal'
import type { Traffic } from '../../protocol/api.ts'
import type { Network } from '../../protocol/environment.ts'
import { MAX_BULK_STREAMS } from '../../protocol/limits.ts'
import type { Hello, Request, Response } from '../../protocol/schema/index.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { OWN_HELLO } from '../../protocol/wire/greeting.ts'
import { bulkDirectionOf, isBootstrap } from '../../protocol/wire/messages.ts'
import { type AddressBook, MAX_ADDRESSES, withoutPeerId } from '../addresses/address-book.ts'
import type { Roster } from '../addresses/roster.ts'
import type { SearchComponents } from '../addresses/search.ts'
import { BOOTSTRAP_PROTOCOL, BootstrapServer, bootstrapRequest } from './bootstrap.ts'
import { ClientStream } from './client-stream.ts'
import { Dialer } from './dialer.ts'
import { type EmulatedLine, partitioned, type Tap } from './emulated-line.ts'
import { PROTOCOL } from './frames.ts'
import { type Handler, MAX_STREAMS_PER_MEMBER, Server } from './server.ts'

const STREAM_TIMEOUT_MS = 10_000
/** Keeps the reply to a newcomer within one frame. */
const MAX_INTRODUCED_MEMBERS = 64

export interface TransportComponents extends SearchComponents {
  registrar: Registrar
  addressManager: AddressManager
}

interface TransportInit {
  storeId: string
  roster: Roster
  book: AddressBook
  handle: Handler
  onHello(memberId: string, hello: Hello): void
  onTrickle(memberId: string): void
  /** The last connection to or from the member has ended. */
  onHangUp(memberId: string): void
  /** Only in a test mesh. */
  line?: EmulatedLine
}

/** Two streams or more to each member, so that small requests never queue behind bulk data. */
interface Route {
  dialer: Dialer
  control?: ClientStream
  bulk: ClientStream[]
  /** The latest that the member sent. */
  hello?: Hello
}

/** The protocol's network, over libp2p. */
export class Transport implements Network {
  readonly traffic: Traffic = { bytesSent: 0, bytesReceived: 0 }
  readonly #routes = new Map<string, Route>()
  readonly #relayed = new WeakSet<ClientStream>()
  readonly #server: Server
  readonly #bootstrap: BootstrapServer
  #unsubscribe = ignore

  constructor(
    private readonly components: TransportComponents,
    private readonly init: TransportInit,
  ) {
    const isMember = (id: string) => init.roster.has(id)
    const onUnfinished = (id: string) => {
      init.onTrickle(id)
      return this.#routes.get(id)?.hello?.hearsProgress ?? false
    }
    this.#server = new Server(isMember, this.#handle, onUnfinished, this.traffic)
    this.#bootstrap = new BootstrapServer(isMember, this.#handle, this.traffic)
  }

  get ownAddresses(): string[] {
    return this.components.addressManager.getAddresses().slice(0, MAX_ADDRESSES).map(withoutPeerId)
  }

  async listen(): Promise<void> {
    const { events, registrar } = this.components
    this.#unsubscribe = this.init.roster.subscribe(this.#followRoster)
    this.#followRoster()
    events.addEventListener('self:peer:update', this.announce)
    events.addEventListener('peer:disconnect', this.#noteHangUp)
    for (const [protocol, end] of [
      [PROTOCOL, this.#server],
      [BOOTSTRAP_PROTOCOL, this.#bootstrap],
    ] as const) {
      const serve = (stream: Stream, { remotePeer }: Connection) => {
        const senderId = remotePeer.toString()
        end.serve(stream, senderId, this.#tapTo(senderId))
      }
      await registrar.handle(protocol, serve, { maxInboundStreams: 2 * MAX_STREAMS_PER_MEMBER })
    }
  }

  async request(memberId: string, request: Request): Promise<Response> {
    const route = this.#routes.get(memberId)
    if (!route) throw new Error('it is no member')
    if (this.init.line?.cutsOff(this.init.roster.nameOf(memberId))) throw partitioned()
    if (isBootstrap(request))
      return bootstrapRequest(await route.dialer.connect(), request, this.traffic, this.#tapTo(memberId))
    this.#leaveRelay(route)
    // A member that was just starting, or had not yet heard of this one, may have refused the first `hello`.
    if (request.ping && !route.hello) this.#greetIfConnected(memberId, route)
    const stream = bulkDirectionOf(request)
      ? this.#bulkStream(memberId, route)
      : this.#controlStream(memberId, route)
    return stream.request(request)
  }

  /** Tells the connected members where this node listens now. */
  readonly announce = (): void => {
    for (const [memberId, route] of this.#routes) this.#greetIfConnected(memberId, route)
  }

  disconnect(memberId: string): void {
    const route = this.#routes.get(memberId)
    if (route) endStreams(route)
    route?.dialer.hangUp()
  }

  turnToOther(memberId: string): void {
    const route = this.#routes.get(memberId)
    if (route?.dialer.turnToOther()) endStreams(route)
  }

  async stop(): Promise<void> {
    const { events, registrar } = this.components
    this.#unsubscribe()
    events.removeEventListener('self:peer:update', this.announce)
    events.removeEventListener('peer:disconnect', this.#noteHangUp)
    for (const protocol of [PROTOCOL, BOOTSTRAP_PROTOCOL]) await registrar.unhandle(protocol)
    this.#bootstrap.stop()
    for (const [memberId, route] of this.#routes) {
      this.#server.shutOut(memberId)
      endStreams(route)
    }
    await this.init.book.saved()
  }

  /**
   * Ends idle streams on a relay once a direct connection exists. A relayed connection is closed only when it is quiet,
   * and steady requests would keep it open.
   */
  #leaveRelay({ dialer, control, bulk }: Route): void {
    for (const clientStream of [control, ...bulk]) {
      if (clientStream && this.#relayed.has(clientStream) && clientStream.isIdle && dialer.hasDirect)
        clientStream.end()
    }
  }

  #controlStream(memberId: string, route: Route): ClientStream {
    if (!route.control || route.control.hasEnded) {
      route.control = this.#openStream(memberId, route)
      this.#greet(memberId, route.control).catch(ignore)
    }
    return route.control
  }

  /** Only a fast link gets several. On a slow one, they would lengthen the queue in front of small requests. */
  #bulkStream(memberId: string, route: Route): ClientStream {
    route.bulk = route.bulk.filter(({ hasEnded }) => !hasEnded)
    const [first] = route.bulk
    if (first && !(first.isFull && first.isFast)) return first
    const roomy = route.bulk.find(({ isFull }) => !isFull)
    if (roomy) return roomy
    if (first && route.bulk.length === MAX_BULK_STREAMS) return first
    const clientStream = this.#openStream(memberId, route, () => this.init.onTrickle(memberId))
    route.bulk.push(clientStream)
    return clientStream
  }

  #openStream(memberId: string, { dialer }: Route, onBytes?: () => void): ClientStream {
    const opening = dialer.connect().then((connection) => {
      if (!connection.direct) this.#relayed.add(clientStream)
      return connection.newStream(PROTOCOL, { signal: AbortSignal.timeout(STREAM_TIMEOUT_MS) })
    })
    const clientStream: ClientStream = new ClientStream(opening, this.traffic, onBytes, this.#tapTo(memberId))
    return clientStream
  }

  #tapTo(memberId: string): Tap | undefined {
    return this.init.line?.tapTo(this.init.roster.nameOf(memberId))
  }

  readonly #noteHangUp = ({ detail }: CustomEvent<PeerId>): void => this.init.onHangUp(detail.toString())

  readonly #followRoster = (): void => {
    const { roster, book } = this.init
    for (const memberId of this.#routes.keys()) {
      if (roster.has(memberId)) continue
      this.#server.shutOut(memberId)
      this.disconnect(memberId)
      this.#routes.delete(memberId)
    }
    for (const { id } of roster.members) {
      if (!this.#routes.has(id))
        this.#routes.set(id, { dialer: new Dialer(id, this.components, book), bulk: [] })
    }
  }

  /** Adds network addresses to `hello` and `join` answers, because the protocol layer knows none. */
  readonly #handle: Handler = async (senderId, request) => {
    const { handle, book, roster } = this.init
    const response = await handle(senderId, request)
    if (request.hello && response.hello) {
      this.#learn(senderId, request.hello)
      return { ...response, hello: this.#hello }
    }
    if (!response.join?.configuration) return response
    const addresses = roster.members.slice(0, MAX_INTRODUCED_MEMBERS).map(({ id, name }) => ({
      name,
      multiaddrs: book.addressesOf(id).slice(0, MAX_ADDRESSES).map(withoutPeerId),
    }))
    return { ...response, join: { ...response.join, addresses } }
  }

  #greetIfConnected(memberId: string, { control }: Route): void {
    if (control && !control.hasEnded) this.#greet(memberId, control).catch(ignore)
  }

  async #greet(memberId: string, clientStream: ClientStream): Promise<void> {
    // The oldest release checks the term of a `hello`, and knows only term 1. Later releases accept any term.
    const request = { id: 0, storeId: this.init.storeId, term: 1, hello: this.#hello }
    const { hello } = await clientStream.request(request)
    if (hello) this.#learn(memberId, hello)
  }

  get #hello(): Hello {
    return { ...OWN_HELLO, multiaddrs: this.ownAddresses }
  }

  #learn(memberId: string, hello: Hello): void {
    this.init.book.learn(memberId, hello.multiaddrs)
    this.init.onHello(memberId, hello)
    const route = this.#routes.get(memberId)
    if (route) route.hello = hello
  }
}

function endStreams({ control, bulk }: Route): void {
  for (const clientStream of [control, ...bulk]) clientStream?.end()
}
