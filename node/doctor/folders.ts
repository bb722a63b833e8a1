import type { FolderStatus } from '../sync/api.ts'
import type { Finding } from './finding.ts'

const MAX_DETAILS = 10

const LEVELS: Record<FolderStatus['state'], Finding['level']> = {
  'up to date': 'ok',
  syncing: 'ok',
  incomplete: 'warning',
  waiting: 'problem',
  paused: 'problem',
}

export function checkFolder(folder: FolderStatus): Finding[] {
  const { directory: subject, state, reason, conflicts, skipped } = folder
  const findings: Finding[] = [
    {
      level: LEVELS[state],
      check: 'sync',
      subject,
      message: reason ? `${state}: ${reason}` : state,
      details: firstFew(skipped.map((skip) => `${skip.path}: ${skip.reason}`)),
    },
  ]
  if (conflicts.length > 0) {
    findings.push({
      level: 'warning',
      check: 'sync',
      subject,
      message: 'files were changed in two places, and both versions are kept',
      details: firstFew(conflicts),
      advice: 'take what you need from each conflict copy, then delete it',
    })
  }
  return findings
}

function firstFew(lines: string[]): string[] {
  const rest = lines.length - MAX_DETAILS
  return rest > 0 ? [...lines.slice(0, MAX_DETAILS), `and ${rest} more`] : lines
}
