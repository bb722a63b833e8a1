import { setTimeout as sleep } from 'node:timers/promises'
import { NodeUnavailableError } from '../errors.ts'
import type { Home } from '../home/layout.ts'
import { tryLock } from '../os/lock.ts'
import { thisSystem } from '../platform/system.ts'
import { clearEndpoint, type Endpoint, findDaemon, isAlive, readEndpoint, signalDaemon } from './endpoint.ts'
import { greetDaemon } from './handshake.ts'
import { MAX_STOP_MS, POLL_MS } from './limits.ts'

/** Stops the home's daemon, by force if it will not. Resolves once it has gone, with whether one ran. */
export async function stopDaemon(home: Home): Promise<boolean> {
  const endpoint = await readEndpoint(home)
  if (endpoint === undefined) return false
  const wasRunning = isAlive(home, endpoint)
  if (wasRunning && !(await askToStop(home, endpoint))) await kill(home, endpoint)
  const unlock = tryLock(home.lockFile)
  if (unlock) await clearEndpoint(home).finally(unlock)
  return wasRunning
}

async function askToStop(home: Home, endpoint: Endpoint): Promise<boolean> {
  if (thisSystem.hasSignals) {
    signalDaemon(home, endpoint, 'SIGTERM')
    // A suspended process acts on that only once it runs again.
    signalDaemon(home, endpoint, 'SIGCONT')
  }
  // Also by the socket, since Windows has no SIGTERM, and no signal reaches into another container.
  const asking = new AbortController()
  greetDaemon(endpoint, asking.signal)
    .then(({ channel }) => channel.send({ type: 'stop' }))
    .catch(() => 'it is gone already, or will be killed')
  return waitForExit(home, endpoint).finally(() => asking.abort())
}

/** Ends the home's daemon with no warning, as a crash would. */
export async function killDaemon(home: Home): Promise<void> {
  const endpoint = await findDaemon(home)
  if (endpoint !== undefined) await kill(home, endpoint)
}

/** Whether the daemon's process has ended within the time that a stop may take. */
export async function waitForExit(home: Home, endpoint: Endpoint): Promise<boolean> {
  for (let waitedMs = 0; isAlive(home, endpoint); waitedMs += POLL_MS) {
    if (waitedMs >= MAX_STOP_MS) return false
    await sleep(POLL_MS)
  }
  return true
}

async function kill(home: Home, endpoint: Endpoint): Promise<void> {
  signalDaemon(home, endpoint, 'SIGKILL')
  if (!(await waitForExit(home, endpoint))) {
    throw new NodeUnavailableError(`the node of ${home.root} (pid ${endpoint.pid}) cannot be ended from here`)
  }
}
