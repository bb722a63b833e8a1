import { setTimeout as sleep } from 'node:timers/promises'
import { HomeInUseError, NodeSilentError, NodeUnavailableError } from '../errors.ts'
import type { Home } from '../home/layout.ts'
import { tryLock } from '../os/lock.ts'
import { remoteParts } from './client.ts'
import { findDaemon } from './endpoint.ts'
import { connectToDaemon } from './handshake.ts'
import { MAX_STOP_MS, POLL_MS } from './limits.ts'
import type { Parts } from './methods.ts'

export interface Cases<T> {
  /** May be called again, if the node goes away during the call. */
  running(parts: Parts): Promise<T>
  /** Runs under the home's lock, so no node starts meanwhile. */
  stopped(): Promise<T>
}

/** Does one thing if the home's node runs, and another if it does not. Unlike a session, it starts none. */
export async function ifRunningOrStopped<T>(home: Home, cases: Cases<T>, signal?: AbortSignal): Promise<T> {
  // A node that is starting or stopping holds the lock and does not serve, so neither case applies for a moment.
  for (let waitedMs = 0; waitedMs < MAX_STOP_MS; waitedMs += POLL_MS) {
    signal?.throwIfAborted()
    const unlock = tryLock(home.lockFile)
    if (unlock) return cases.stopped().finally(unlock)
    const endpoint = await findDaemon(home)
    try {
      if (endpoint) {
        const channel = await connectToDaemon(endpoint, signal)
        return await cases.running(remoteParts(channel)).finally(() => channel.close())
      }
    } catch (error) {
      if (!(error instanceof NodeUnavailableError) || error instanceof NodeSilentError) throw error
    }
    await sleep(POLL_MS)
  }
  throw new HomeInUseError(`another process is at work in ${home.root}; try again when it has ended`)
}
