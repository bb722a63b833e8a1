import { findDaemon } from '../control/endpoint.ts'
import type { Home } from '../home/layout.ts'
import { readStartupError } from '../home/startup-log.ts'
import { freeSpaceAt, MARGIN_FILES } from '../os/free-space.ts'
import { isPrivateFolder } from '../platform/private-folders.ts'
import { thisSystem } from '../platform/system.ts'
import type { Finding } from './finding.ts'

const MIB = 1024 ** 2
const GIB = 1024 ** 3

export async function checkHome({ root }: Home): Promise<Finding> {
  if (await isPrivateFolder(root)) return { level: 'ok', check: 'home', message: root }
  const advice = thisSystem.hasModes
    ? 'give it mode 700 with chmod'
    : 'stop the node, and move the home into your user folder'
  return { level: 'warning', check: 'home', message: `other users may look into ${root}`, advice }
}

/** `isFull` is the node's own word, which counts the room inside its database too. Without a node, the disk decides. */
export function checkDisk({ root }: Home, isFull?: boolean): Finding {
  const { freeBytes, freeFiles, marginBytes } = freeSpaceAt(root)
  if (freeBytes === Infinity && !isFull)
    return { level: 'ok', check: 'disk', message: 'it does not tell how much is free' }
  const size = freeBytes < GIB ? `${(freeBytes / MIB).toFixed(1)} MiB` : `${(freeBytes / GIB).toFixed(1)} GiB`
  const lacksFiles = freeFiles < MARGIN_FILES
  const free = lacksFiles ? `${size} free, but no inodes for more files` : `${size} free`
  if (isFull ?? (lacksFiles || freeBytes <= marginBytes)) {
    const advice =
      'free space on this disk, or delete objects with "rwmesh rm"; writes then work again by themselves'
    return {
      level: 'problem',
      check: 'disk',
      message: `it is full${freeBytes === Infinity ? '' : ` (${free})`}, and takes no new content`,
      advice,
    }
  }
  if (freeBytes <= marginBytes) {
    const message = `too full for large objects (${free}); small ones fit where others were deleted`
    return { level: 'warning', check: 'disk', message, advice: 'free space on this disk' }
  }
  if (freeBytes >= GIB) return { level: 'ok', check: 'disk', message: free }
  return { level: 'warning', check: 'disk', message: free, advice: 'make room before it runs out' }
}

/** Call before a node is started for the other checks. */
export async function checkStartAtLogin(home: Home): Promise<Finding[]> {
  const error = (await findDaemon(home)) ? undefined : await readStartupError(home)
  if (error === undefined) return []
  const advice = `mend that, and run "rwmesh autostart" again; all that it printed is in ${home.startupLogFile}`
  return [{ level: 'warning', check: 'node', message: `it did not start at login: ${error}`, advice }]
}
