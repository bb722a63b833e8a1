import { once } from 'node:events'
import { chmod } from 'node:fs/promises'
import { createServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Logger } from 'pino'
import type { Store } from '../../protocol/api.ts'
import { StoreError } from '../../protocol/errors.ts'
import { NodeUnavailableError } from '../errors.ts'
import { OWNER_ONLY_FILE } from '../home/layout.ts'
import { Channel } from './channel.ts'
import type { Endpoint } from './endpoint.ts'
import { packError } from './errors.ts'
import { welcomeClient } from './handshake.ts'
import type { Lifetime } from './lifetime.ts'
import { DRAIN_MS, HEARTBEAT_MS, MAX_CONNECTIONS } from './limits.ts'
import type { Call } from './messages.ts'
import type { Parts } from './parts.ts'
import { OPEN_LINE, serveQuickCalls } from './quick-calls.ts'
import { serveCall } from './serve-call.ts'

export interface ControlServerInit {
  endpoint: Endpoint
  lifetime: Lifetime
  log: Logger
  /** Clients may connect while the node is starting. They wait for this. */
  node: () => Promise<Parts & { store: Store; listen: string }>
}

/** The daemon's end of the control socket. */
export class ControlServer {
  private readonly server = createServer((socket) => void this.serve(socket))
  private readonly channels = new Set<Channel>()
  private readonly calls = new Set<Promise<unknown>>()

  constructor(private readonly init: ControlServerInit) {
    this.server.maxConnections = MAX_CONNECTIONS
  }

  async listen(): Promise<void> {
    const { socket } = this.init.endpoint
    await once(this.server.listen(socket), 'listening')
    this.server.on('error', (error) => this.init.log.warn({ error }, 'a control connection was not accepted'))
    if (process.platform !== 'win32') await chmod(socket, OWNER_ONLY_FILE)
  }

  /** Gives the calls in flight a moment to finish, then aborts them. */
  async close(): Promise<void> {
    this.server.close()
    await Promise.race([Promise.allSettled(this.calls), sleep(DRAIN_MS, undefined, { ref: false })])
    for (const channel of this.channels) channel.close()
  }

  private async serve(socket: Socket): Promise<void> {
    const { endpoint, lifetime, log } = this.init
    const channel = new Channel(socket, () => new Error('the client went away'))
    const closed = once(channel.closed, 'abort')
    this.channels.add(channel)
    let heartbeat: NodeJS.Timeout | undefined
    try {
      await welcomeClient(channel, endpoint)
      heartbeat = setInterval(() => channel.notify({ type: 'heartbeat' }), HEARTBEAT_MS)
      const request = await channel.expect('call', 'attach', 'stop')
      if (request.type === 'stop') lifetime.end()
      else if (request.type === 'attach') await this.serveAttachment(channel, request.keep)
      else await this.trackCall(channel, request, closed)
    } catch (error) {
      if (!channel.closed.aborted && !(error instanceof StoreError)) log.warn({ error }, 'a command failed')
      await channel.send({ type: 'failure', error: packError(error) })
    } finally {
      clearInterval(heartbeat)
      // The client closes first: what it wrote to a closed socket would cost it the unread reply.
      socket.end()
      channel.limitSilence(DRAIN_MS, () => new Error('the client stays'))
      await closed
      this.channels.delete(channel)
    }
  }

  private async trackCall(channel: Channel, call: Call, closed: Promise<unknown>): Promise<void> {
    this.calls.add(closed)
    void closed.then(() => this.calls.delete(closed))
    const node = await this.init.node()
    if (call.method === OPEN_LINE) await serveQuickCalls(node.store, channel, () => !this.server.listening)
    else await serveCall(node, channel, call)
    await closed
  }

  private async serveAttachment(channel: Channel, keep: boolean): Promise<void> {
    const { endpoint, lifetime } = this.init
    if (lifetime.isEnding) throw new NodeUnavailableError(`the node of ${endpoint.home} is stopping`)
    const release = lifetime.hold()
    try {
      const { listen } = await this.init.node()
      if (keep && !channel.closed.aborted) lifetime.keep()
      await channel.send({
        type: 'attached',
        node: { pid: endpoint.pid, listen, lasting: lifetime.isLasting },
      })
      await channel.expect('detach')
    } finally {
      release()
    }
    await channel.send({ type: 'detached', stopping: lifetime.isEnding })
  }
}
