import type { Store } from '../../protocol/api.ts'
import type { NodeInfo } from '../api/session.ts'
import { HomeInUseError, NodeSilentError, NodeUnavailableError } from '../errors.ts'
import { readKey } from '../home/key-file.ts'
import type { Home } from '../home/layout.ts'
import { readSettings } from '../home/settings.ts'
import { remoteParts } from './client.ts'
import { type Endpoint, findDaemon } from './endpoint.ts'
import { connectToDaemon } from './handshake.ts'
import { MAX_GREETING_MS } from './limits.ts'
import type { Parts } from './methods.ts'
import { waitForExit } from './stop.ts'

/** Each further try follows a daemon that stopped, or a race to start one that another command won. */
const MAX_TRIES = 10

/** The use of a home's node by one command. All its calls share one channel. */
export interface Session {
  store: Store
  parts: Parts
  node: NodeInfo
  /** Aborts the calls that are still open. If the node then stops because nobody uses it, this resolves once its process has gone. */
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
      if (tries === MAX_TRIES || !(await isWorthRetrying(error, home, endpoint))) throw error
    } finally {
      letGo?.()
    }
  }
}

async function isWorthRetrying(error: unknown, home: Home, endpoint?: Endpoint): Promise<boolean> {
  if (error instanceof HomeInUseError) return true
  const mayBeStopping = error instanceof NodeUnavailableError && !(error instanceof NodeSilentError)
  return mayBeStopping && endpoint !== undefined && waitForExit(home, endpoint)
}

async function attach(home: Home, endpoint: Endpoint, { keep, signal }: SessionOptions): Promise<Session> {
  const channel = await connectToDaemon(endpoint, signal)
  const parts = remoteParts(channel)
  const node = await parts.session.attach({ keep, signal }).catch((error) => {
    channel.close()
    throw error
  })
  const close = async () => {
    if (node.lasting) return channel.close()
    channel.limitSilence(MAX_GREETING_MS, () => new Error('the node does not answer'))
    const reply = await parts.session.detach({}).catch(() => undefined)
    channel.close()
    if (reply?.stopping !== false) await waitForExit(home, endpoint)
  }
  return { store: parts.store, parts, node, close }
}
