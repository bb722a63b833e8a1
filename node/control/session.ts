import type { Store } from '../../protocol/api.ts'
import { HomeInUseError, NodeSilentError, NodeUnavailableError } from '../errors.ts'
import { readKey } from '../home/key-file.ts'
import type { Home } from '../home/layout.ts'
import { readSettings } from '../home/settings.ts'
import { type Endpoint, findDaemon } from './endpoint.ts'
import { connectToDaemon } from './handshake.ts'
import { MAX_GREETING_MS } from './limits.ts'
import type { NodeInfo } from './messages.ts'
import { type Parts, remoteParts } from './parts.ts'
import { remoteStore } from './remote-store.ts'
import { waitForExit } from './stop.ts'

/** Each further try follows a daemon that stopped, or a race to start one that another command won. */
const MAX_TRIES = 10

/** The use of a home's node by one command. */
export interface Session {
  store: Store
  parts: Parts
  node: NodeInfo
  /** If the node stops for want of users, this resolves once its process has gone. */
  close(): Promise<void>
}

export interface SessionOptions {
  /** Leave the node running afterwards. */
  keep?: boolean
  /** Where the node listens, if it has to be started. */
  listen?: string
  /** Where members can also reach it, if it has to be started. */
  announce?: string[]
  /** Gives its private key, if it has to be started. By default a passphrase comes from the environment. */
  key?: () => Promise<Uint8Array>
  /** Aborts the opening only. */
  signal?: AbortSignal
}

/** Attaches to the home's node. If none runs, starts one that lives for as long as any session is open. */
export async function openSession(home: Home, options: SessionOptions = {}): Promise<Session> {
  for (let tries = 1; ; tries++) {
    let endpoint = await findDaemon(home)
    let letGo: (() => void) | undefined
    try {
      if (endpoint === undefined) {
        await readSettings(home)
        const { spawnDaemon } = await import('./spawn.ts')
        const { listen, announce, signal } = options
        const key = await (options.key?.() ?? readKey(home))
        letGo = await spawnDaemon(
          home,
          { key: Buffer.from(key).toString('base64'), listen, announce },
          signal,
        )
        endpoint = await findDaemon(home)
      }
      if (endpoint === undefined) throw new NodeUnavailableError(`the node of ${home.root} stopped at once`)
      return await attach(home, endpoint, options)
    } catch (error) {
      if (tries === MAX_TRIES || !(await isPassing(error, home, endpoint))) throw error
    } finally {
      letGo?.()
    }
  }
}

async function isPassing(error: unknown, home: Home, endpoint?: Endpoint): Promise<boolean> {
  if (error instanceof HomeInUseError) return true
  const mayBeStopping = error instanceof NodeUnavailableError && !(error instanceof NodeSilentError)
  return mayBeStopping && endpoint !== undefined && waitForExit(home, endpoint)
}

async function attach(home: Home, endpoint: Endpoint, { keep, signal }: SessionOptions): Promise<Session> {
  signal?.throwIfAborted()
  const opening = new AbortController()
  const abort = () => opening.abort(signal?.reason)
  signal?.addEventListener('abort', abort)
  try {
    const channel = await connectToDaemon(endpoint, opening.signal)
    void channel.send({ type: 'attach', keep: keep === true })
    const { node } = await channel.expect('attached')
    const close = async () => {
      if (node.lasting) return channel.close()
      channel.limitSilence(MAX_GREETING_MS, () => new Error('the node does not answer'))
      void channel.send({ type: 'detach' })
      const reply = await channel.expect('detached').catch(() => undefined)
      channel.close()
      if (reply?.stopping !== false) await waitForExit(home, endpoint)
    }
    const connect = (callSignal?: AbortSignal) => connectToDaemon(endpoint, callSignal)
    return { store: remoteStore(connect), parts: remoteParts(connect), node, close }
  } catch (error) {
    opening.abort()
    throw error
  } finally {
    signal?.removeEventListener('abort', abort)
  }
}
