import { StoreError } from '../../protocol/errors.ts'
import type { Session } from '../control/session.ts'
import type { Home } from '../home/layout.ts'
import { readSettings } from '../home/settings.ts'
import { isRevoked } from '../monitoring/summary.ts'
import { checkDamage } from './damage.ts'
import { checkFallbacks } from './fallbacks.ts'
import type { Finding } from './finding.ts'
import { checkFolder } from './folders.ts'
import { checkDisk, checkHome, checkStartAtLogin } from './home.ts'
import { checkLocalNetwork } from './local-network.ts'
import { checkNetwork, checkPresence, checkReleases } from './members.ts'
import { checkMeshConditions } from './mesh.ts'
import { checkStore } from './store.ts'

/** Checks a home, its node and the other members. An error that would stop another command becomes a finding. */
export async function diagnose(
  home: Home,
  openSession: () => Promise<Session>,
  signal: AbortSignal,
): Promise<Finding[]> {
  const findings: Finding[] = []
  let check: Finding['check'] = 'home'
  try {
    await readSettings(home)
    findings.push(await checkHome(home), ...(await checkMeshConditions(home)))
    check = 'node'
    findings.push(...(await checkStartAtLogin(home)))
    const session = await openSession()
    findings.push(...(await examine(home, session, signal).finally(() => session.close())))
  } catch (error) {
    signal.throwIfAborted()
    if (check === 'node') findings.push(checkDisk(home))
    const advice = error instanceof StoreError ? undefined : `look in ${home.logFile}`
    findings.push({ level: 'problem', check, message: (error as Error).message, advice })
  }
  return findings
}

async function examine(home: Home, { store, parts, node }: Session, signal: AbortSignal): Promise<Finding[]> {
  // Before the status, because the probe may connect members that were away.
  const network = await parts.network.probe({ signal })
  const status = await store.status({ signal })
  if (isRevoked(status)) {
    const advice = 'ask a member for an invitation, and join with a new home'
    return [{ level: 'problem', check: 'store', message: 'this node is no longer a member', advice }]
  }
  const folders = await parts.sync.status({ signal })
  const { problem } = await parts.dashboard.metricsState({ signal })
  const isNeeded = folders.length > 0 || status.peers.some(({ name }) => name === status.self)
  const self = [...status.peers, ...status.clients].find(({ name }) => name === status.self)

  const findings: Finding[] = [
    checkDisk(home, self?.full === true),
    node.lasting
      ? { level: 'ok', check: 'node', message: `it is running (pid ${node.pid})` }
      : {
          level: isNeeded ? 'warning' : 'ok',
          check: 'node',
          message: `it runs only during commands${isNeeded ? ', and serves no peer or folder in between' : ''}`,
          advice: isNeeded ? 'run "rwmesh run --detach"' : undefined,
        },
    ...(await checkDamage(home, status)),
    checkNetwork(network),
    ...checkLocalNetwork(network),
    ...checkStore(status),
    ...checkPresence(status, network),
    checkReleases(status),
    ...checkFallbacks(network),
    ...folders.flatMap(checkFolder),
  ]
  if (problem) {
    const advice = 'run "rwmesh metrics on --port PORT", or "rwmesh metrics off"'
    findings.push({ level: 'problem', check: 'metrics', message: problem, advice })
  }
  return findings
}
