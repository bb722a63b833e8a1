import type { NetworkReport } from '../api/network.ts'
import type { Finding } from './finding.ts'

export function checkFallbacks({ fallbacks = [] }: NetworkReport): Finding[] {
  return fallbacks.map(({ patch, cause, cost }) => ({
    level: 'warning',
    check: 'dependency',
    subject: patch,
    message: `not as in the tested version, so ${cost}`,
    details: [cause],
    advice: 'install rwmesh again with no overrides, and run it on Node 20, 22 or 24',
  }))
}
