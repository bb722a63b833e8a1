import { setTimeout as sleep } from 'node:timers/promises'
import type { Logger } from 'pino'
import {
  createEndpoint,
  findDaemon,
  keepPublished,
  publishEndpoint,
  removeOutsideSocket,
} from '../control/endpoint.ts'
import type { Lifetime } from '../control/lifetime.ts'
import { MAX_STOP_MS, POLL_MS } from '../control/limits.ts'
import { ControlServer } from '../control/server.ts'
import { startDashboard } from '../dashboard/dashboard.ts'
import { HomeInUseError } from '../errors.ts'
import { despiteFullDisk } from '../home/full-disk.ts'
import { parseIdentity } from '../home/identity.ts'
import type { Home } from '../home/layout.ts'
import { limitsIn, serveLimits } from '../home/limits.ts'
import { parseListenAddress, withBoundPort } from '../home/listen-address.ts'
import { openLog } from '../home/log.ts'
import { readSettings, writeSettings } from '../home/settings.ts'
import { createHomeNode } from '../mesh/home-node.ts'
import { tryLock } from '../os/lock.ts'
import { tuneEngine } from '../os/v8-tuning.ts'
import { startSync } from '../sync/manager.ts'
import { blameSettings, mendHome } from './mend-home.ts'

export interface DaemonInit {
  home: Home
  lifetime: Lifetime
  /** Replaces the address in the settings, once the node has started on it. */
  listen?: string
  /** Replaces the announced addresses in the settings. */
  announce?: string[]
  /** From `readKey`. */
  key: Uint8Array
  onReady: (listen: string) => void
}

/**
 * Makes this process the home's daemon and serves until `lifetime` ends. The caller must then exit: the
 * locks go only with the process, so that whoever sees them freed knows that the ports and files are free.
 */
export async function runDaemon(init: DaemonInit): Promise<void> {
  const { home, lifetime, listen, onReady } = init
  tuneEngine()
  const address = listen === undefined ? undefined : parseListenAddress(listen)
  // No lock file is made in a folder that is not a home.
  await readSettings(home)
  await claimHome(home)
  const log = openLog(home.logFile)
  process.on('uncaughtExceptionMonitor', (error) => log.error({ error }, 'the node crashed'))

  const endpoint = await despiteFullDisk(home, () => createEndpoint(home))
  const starting = startNode({ ...init, listen: address }, log).catch((error) => blameSettings(home, error))
  // `await starting` throws a failure later, when the socket is open and clients can be told of it too.
  starting.catch((error) => log.error({ error }, 'the node did not start'))
  const control = new ControlServer({ endpoint, lifetime, log, node: starting })
  try {
    await despiteFullDisk(home, () => control.listen())
    await despiteFullDisk(home, () => publishEndpoint(home, endpoint))
    const node = await starting
    log.info({ listen: node.listen }, 'the node started')
    onReady(node.listen)

    await lifetime.ended.finally(keepPublished(home, endpoint, () => control.listen()))
    await control.close()
    await Promise.race([node.stop(), sleep(MAX_STOP_MS / 2, undefined, { ref: false })])
    log.info('the node stopped')
  } finally {
    await control.close()
    await removeOutsideSocket(endpoint)
  }
}

async function claimHome(home: Home): Promise<void> {
  // The holder may be a daemon that has not published its endpoint yet, or a command that is tidying up.
  for (let waitedMs = 0; tryLock(home.lockFile) === undefined; waitedMs += POLL_MS) {
    const running = await findDaemon(home)
    if (running || waitedMs >= MAX_STOP_MS) {
      const holder = running ? `a node (pid ${running.pid})` : 'another process'
      throw new HomeInUseError(`${holder} is already running in ${home.root}; end it with "rwmesh stop"`)
    }
    await sleep(POLL_MS)
  }
}

async function startNode({ home, key, listen: address, announce: announced }: DaemonInit, log: Logger) {
  const settings = await readSettings(home)
  const announce = announced ?? settings.announce
  const wanted = address ?? parseListenAddress(settings.listen)
  const { node, mesh } = await createHomeNode(home, {
    privateKey: parseIdentity(home, key),
    listen: [wanted],
    announce,
    directory: home.storeFolder,
    configuration: settings.configuration,
    configurationCopy: home.configurationFile,
    markFile: home.markFile,
    existedBefore: true,
    addresses: settings.addresses,
    historyDays: settings.historyDays,
    scrubDays: settings.scrubDays,
    ...limitsIn(settings),
    log,
  })
  await mendHome(home, key, log)
  const listen = withBoundPort(wanted, node.addresses)
  const updated = { ...settings, listen, announce }
  if (listen !== settings.listen || announced) await writeSettings(home, updated)
  const { store, neighbours, network } = node
  const sync = await startSync({ store, neighbours, home, key, log })
  const dashboard = await startDashboard({ store, sync: sync.api, home, log })
  const stop = async () => {
    await Promise.allSettled([dashboard.stop(), sync.stop()])
    await node.stop()
  }
  const limits = serveLimits(home, node.setLimits)
  return { store, sync: sync.api, dashboard: dashboard.api, network, limits, mesh, listen, stop }
}
