import type { AddressManager, Registrar } from '@libp2p/interface-internal'
import type { Traffic } from '../../protocol/api.ts'
import type { Configuration } from '../../protocol/configuration.ts'
import type { Network } from '../../protocol/environment.ts'
import { isBulk } from '../../protocol/messages.ts'
import type { Request, Response } from '../../protocol/schema/index.ts'
import { defined } from '../../protocol/support/defined.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { type AddressBook, MAX_ADDRESSES, withoutPeerId } from './address-book.ts'
import { Dialer, type DialerComponents } from './dialer.ts'
import { PROTOCOL } from './frames.ts'
import { Lane } from './lane.ts'
import { type Handler, MAX_STREAMS_PER_MEMBER, Server } from './server.ts'

const STREAM_TIMEOUT_MS = 10_000

export interface TransportComponents extends DialerComponents {
  registrar: Registrar
  addressManager: AddressManager
}

/** Two streams to each member, so that small requests never queue behind bulk data. */
interface Route {
  dialer: Dialer
  control?: Lane
  bulk?: Lane
}

/** The protocol's network, over libp2p. */
export class Transport implements Network {
  readonly traffic: Traffic = { bytesSent: 0, bytesReceived: 0 }
  readonly #routes: Map<string, Route>
  #server: Server | undefined

  constructor(
    private readonly components: TransportComponents,
    private readonly configuration: Configuration,
    private readonly book: AddressBook,
  ) {
    this.#routes = new Map(
      configuration.members.map(({ id }) => [id, { dialer: new Dialer(id, components, book) }]),
    )
  }

  async listen(handle: Handler): Promise<void> {
    const handleHello: Handler = async (senderId, request) => {
      const response = await handle(senderId, request)
      if (!request.hello || !response.hello) return response
      this.book.learn(senderId, request.hello.multiaddrs)
      return { ...response, hello: this.#ownAddresses() }
    }
    const server = new Server([...this.#routes.keys()], handleHello, this.traffic)
    this.#server = server
    this.components.events.addEventListener('self:peer:update', this.announce)
    await this.components.registrar.handle(
      PROTOCOL,
      (stream, { remotePeer }) => server.serve(stream, remotePeer.toString()),
      {
        maxInboundStreams: 2 * MAX_STREAMS_PER_MEMBER,
      },
    )
  }

  async request(memberId: string, request: Request): Promise<Response> {
    const route = defined(this.#routes.get(memberId))
    const name = isBulk(request) ? 'bulk' : 'control'
    let lane = route[name]
    if (!lane || lane.hasEnded) {
      const opening = route.dialer
        .connect()
        .then((connection) =>
          connection.newStream(PROTOCOL, { signal: AbortSignal.timeout(STREAM_TIMEOUT_MS) }),
        )
      lane = new Lane(opening, this.traffic)
      route[name] = lane
      if (name === 'control') this.#greet(memberId, lane).catch(ignore)
    }
    return lane.request(request)
  }

  /** Tells the connected members where this node listens now. */
  readonly announce = (): void => {
    for (const [memberId, { control }] of this.#routes) {
      if (control && !control.hasEnded) this.#greet(memberId, control).catch(ignore)
    }
  }

  disconnect(memberId: string): void {
    const { dialer, control, bulk } = defined(this.#routes.get(memberId))
    control?.end()
    bulk?.end()
    dialer.hangUp()
  }

  async stop(): Promise<void> {
    this.components.events.removeEventListener('self:peer:update', this.announce)
    await this.components.registrar.unhandle(PROTOCOL)
    this.#server?.stop()
    for (const { control, bulk } of this.#routes.values()) for (const lane of [control, bulk]) lane?.end()
    await this.book.saved()
  }

  async #greet(memberId: string, lane: Lane): Promise<void> {
    const { storeId, epoch } = this.configuration
    const { hello } = await lane.request({ id: 0, storeId, epoch, hello: this.#ownAddresses() })
    if (hello) this.book.learn(memberId, hello.multiaddrs)
  }

  #ownAddresses() {
    return {
      multiaddrs: this.components.addressManager.getAddresses().slice(0, MAX_ADDRESSES).map(withoutPeerId),
    }
  }
}
