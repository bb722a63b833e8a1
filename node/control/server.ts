import { once } from 'node:events'
import { chmod } from 'node:fs/promises'
import { createServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Logger } from 'pino'
import { FormatError, StoreError } from '../../protocol/errors.ts'
import type { SessionApi } from '../api/session.ts'
import { NodeUnavailableError } from '../errors.ts'
import { OWNER_ONLY_FILE } from '../home/layout.ts'
import { packError } from '../packed-errors.ts'
import { thisSystem } from '../platform/system.ts'
import { Channel } from './channel.ts'
import type { Endpoint } from './endpoint.ts'
import { releaseMismatch, welcomeClient } from './handshake.ts'
import type { Lifetime } from './lifetime.ts'
import {
  CONTROL_HEARTBEAT_MS,
  DRAIN_MS,
  MAX_CALLS_PER_CHANNEL,
  MAX_CONNECTIONS,
  MAX_INLINE_BYTES,
} from './limits.ts'
import type { Parts } from './methods.ts'
import { Multiplexer, OpenCall } from './multiplexer.ts'
import { type CallHost, ServedCall } from './serve-call.ts'

export interface ControlServerInit {
  endpoint: Endpoint
  lifetime: Lifetime
  log: Logger
  /** Clients may connect while the node is starting. They wait for this. */
  node: Promise<Omit<Parts, 'session'> & { listen: string }>
}

/** The daemon's end of the control socket. */
export class ControlServer {
  private readonly server = createServer((socket) => void this.serve(socket))
  /** A channel has no multiplexer until its client has shown the token. */
  private readonly channels = new Map<Channel, Multiplexer | undefined>()

  constructor(private readonly init: ControlServerInit) {
    this.server.maxConnections = MAX_CONNECTIONS
  }

  /** Called again, it makes a new socket in place of one that was deleted. Open connections stay. */
  async listen(): Promise<void> {
    const { socket } = this.init.endpoint
    if (this.server.listening) this.server.close()
    await once(this.server.listen(socket), 'listening')
    this.server.removeAllListeners('error')
    this.server.on('error', (error) => this.init.log.warn({ error }, 'a control connection was not accepted'))
    if (!thisSystem.hasNamedPipes) await chmod(socket, OWNER_ONLY_FILE)
  }

  /** Refuses new calls, gives clients with calls in flight a moment to finish and go, and aborts what is left. */
  async close(): Promise<void> {
    this.server.close()
    const busy = [...this.channels].filter(
      ([channel, multiplexer]) => multiplexer?.calls.size && !channel.closed.aborted,
    )
    const gone = Promise.all(busy.map(([channel]) => once(channel.closed, 'abort')))
    await Promise.race([gone, sleep(DRAIN_MS, undefined, { ref: false })])
    for (const channel of this.channels.keys()) channel.close()
  }

  private async serve(socket: Socket): Promise<void> {
    const { endpoint, lifetime } = this.init
    const channel = new Channel(socket, () => new Error('the client went away'))
    const closed = once(channel.closed, 'abort')
    this.channels.set(channel, undefined)
    let heartbeat: NodeJS.Timeout | undefined
    try {
      await welcomeClient(channel, endpoint)
      this.channels.set(channel, this.takeCalls(channel))
      heartbeat = setInterval(() => channel.notify({ type: 'heartbeat' }), CONTROL_HEARTBEAT_MS)
      if ((await channel.expect('stop', 'attach')).type === 'attach') throw releaseMismatch(endpoint, 'newer')
      lifetime.end()
    } catch (error) {
      if (!channel.closed.aborted) this.logIfUnexpected(error)
      await channel.send({ type: 'failure', error: packError(error) })
    } finally {
      clearInterval(heartbeat)
      // The client closes first. If it wrote to a socket that was closed here, it would lose the unread reply.
      socket.end()
      channel.limitSilence(DRAIN_MS, () => new Error('the client stays'))
      await closed
      this.channels.delete(channel)
      lifetime.release(channel)
    }
  }

  private takeCalls(channel: Channel): Multiplexer {
    const { endpoint, lifetime, node } = this.init
    const session = this.sessionOf(channel)
    const host: CallHost = {
      part: async (name) => {
        if (lifetime.isEnding || !this.server.listening)
          throw new NodeUnavailableError(`the node of ${endpoint.home} is stopping`)
        return name === 'session' ? session : Reflect.get(await node, name)
      },
      onError: (error) => this.logIfUnexpected(error),
    }
    const multiplexer = new Multiplexer(channel, (request, bytes) => {
      // Twice the limit: a client may have read results that the system has not yet reported as written.
      if (bytes.length > MAX_INLINE_BYTES || multiplexer.calls.size >= 2 * MAX_CALLS_PER_CHANNEL)
        throw new FormatError('a control call is over the limit')
      const call = new ServedCall(host, new OpenCall(multiplexer, request.id), request, bytes)
      call.serve().catch((error) => channel.close(error))
    })
    return multiplexer
  }

  private sessionOf(channel: Channel): SessionApi {
    const { endpoint, lifetime, node } = this.init
    return {
      async attach({ keep, signal }) {
        // A channel that has closed would never release its hold.
        signal?.throwIfAborted()
        lifetime.hold(channel)
        const { listen } = await node
        if (keep && !signal?.aborted) lifetime.keep()
        return { pid: endpoint.pid, listen, lasting: lifetime.isLasting }
      },
      async detach() {
        lifetime.release(channel)
        return { stopping: lifetime.isEnding }
      },
    }
  }

  private logIfUnexpected(error: unknown): void {
    if (!(error instanceof StoreError)) this.init.log.warn({ error }, 'a command failed')
  }
}
