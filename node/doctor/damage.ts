import { join } from 'node:path'
import type { StoreStatus } from '../../protocol/api.ts'
import { type Incident, listSetAside, readIncidents } from '../disk/set-aside.ts'
import type { Home } from '../home/layout.ts'
import type { Finding } from './finding.ts'

/** A disk that damages one file may damage more, so the owner hears of it for this long. */
const REMINDER_MS = 7 * 24 * 3600_000

/** The damaged files that the home's node has met. */
export async function checkDamage({ storeFolder }: Home, status: StoreStatus): Promise<Finding[]> {
  const waits = status.peers.some(
    ({ name, rebuilding, doubted }) => name === status.self && rebuilding && !doubted,
  )
  const canBeRebuilt = status.code.n > status.code.r
  const findings: Finding[] = []
  const add = (level: Finding['level'], message: string, advice: string, details?: string[]) =>
    findings.push({ level, check: 'disk', message, details, advice })
  const describe = ({ file, finding, foundMs }: Incident) =>
    `${join(storeFolder, file)} ${finding}, as the node found on ${new Date(foundMs).toISOString().slice(0, 10)}`

  for (const incident of await readIncidents(storeFolder)) {
    if (incident.remedy === 'restart') {
      add('problem', describe(incident), 'run "rwmesh stop", then "rwmesh run --detach", which mends it')
    } else if (incident.remedy === 'rebuild' && waits) {
      const advice = canBeRebuilt
        ? `run "rwmesh scrub --repair" while ${status.code.r} other peers are on`
        : 'no other peers can rebuild it: put back a backup of the home, or run "rwmesh scrub --repair --force" to go on with what is left'
      add('problem', describe(incident), advice, ['this peer does not vote until it is rebuilt'])
    } else if (Date.now() - incident.foundMs < REMINDER_MS) {
      add('warning', describe(incident), 'if that happens again, have the disk checked', [
        'the node has replaced it',
      ])
    }
  }
  for (const folder of canBeRebuilt || waits ? [] : await listSetAside(storeFolder))
    add('warning', `${folder} keeps a damaged database`, 'delete that folder once you miss no object')
  return findings
}
