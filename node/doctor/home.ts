import { stat, statfs } from 'node:fs/promises'
import type { Home } from '../home/layout.ts'
import { thisSystem } from '../platform/system.ts'
import type { Finding } from './finding.ts'

const GIB = 1024 ** 3
const OTHERS_ACCESS = 0o077

export async function checkHome({ root }: Home): Promise<Finding[]> {
  const [{ mode }, { bavail, bsize }] = await Promise.all([stat(root), statfs(root)])
  const isOpen = thisSystem.hasModes && (mode & OTHERS_ACCESS) !== 0
  const freeGib = (bavail * bsize) / GIB
  const room = `${freeGib.toFixed(1)} GiB free`
  return [
    isOpen
      ? {
          level: 'warning',
          check: 'home',
          message: `other users may look into ${root}`,
          advice: 'give it mode 700 with chmod',
        }
      : { level: 'ok', check: 'home', message: root },
    freeGib < 1
      ? { level: 'warning', check: 'disk', message: room, advice: 'make room: a full peer refuses writes' }
      : { level: 'ok', check: 'disk', message: room },
  ]
}
