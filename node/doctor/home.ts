import { statfs } from 'node:fs/promises'
import { findDaemon } from '../control/endpoint.ts'
import type { Home } from '../home/layout.ts'
import { readStartupError } from '../home/startup-log.ts'
import { isPrivateFolder } from '../platform/private-folders.ts'
import { thisSystem } from '../platform/system.ts'
import type { Finding } from './finding.ts'

const GIB = 1024 ** 3

export async function checkHome({ root }: Home): Promise<Finding[]> {
  const [isPrivate, { bavail, bsize }] = await Promise.all([isPrivateFolder(root), statfs(root)])
  const freeGib = (bavail * bsize) / GIB
  const room = `${freeGib.toFixed(1)} GiB free`
  return [
    !isPrivate
      ? {
          level: 'warning',
          check: 'home',
          message: `other users may look into ${root}`,
          advice: thisSystem.hasModes
            ? 'give it mode 700 with chmod'
            : 'stop the node, and move the home into your user folder',
        }
      : { level: 'ok', check: 'home', message: root },
    freeGib < 1
      ? { level: 'warning', check: 'disk', message: room, advice: 'make room: a full peer refuses writes' }
      : { level: 'ok', check: 'disk', message: room },
  ]
}

/** Call before a node is started for the other checks. */
export async function checkStartAtLogin(home: Home): Promise<Finding[]> {
  const error = (await findDaemon(home)) ? undefined : await readStartupError(home)
  if (error === undefined) return []
  const advice = `mend that, and run "rwmesh autostart" again; all that it printed is in ${home.startupLogFile}`
  return [{ level: 'warning', check: 'node', message: `it did not start at login: ${error}`, advice }]
}
