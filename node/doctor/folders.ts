import type { FolderStatus } from '../api/sync.ts'
import { describeExchange, sharedPart, whereIs } from '../monitoring/exchange.ts'
import { notesOnExclusions } from '../monitoring/exclusions.ts'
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
  const { directory: subject, state, reason, waitingUploads, conflictCount } = folder
  const explained = (entries: { path: string; reason?: string }[]) =>
    entries.map((entry) => `${entry.path}: ${entry.reason}`)
  const findings: Finding[] = []
  const add = (level: Finding['level'], message: string, details?: string[], advice?: string) =>
    findings.push({ level, check: 'sync', subject, message, details, advice })

  add(
    folder.isPausedByUser ? 'warning' : LEVELS[state],
    reason ? `${state}: ${reason}` : state,
    firstFew(explained(folder.skipped), folder.skippedCount),
  )
  const exchange = describeExchange(folder)
  if (exchange) add('ok', exchange)
  if (state === 'waiting' && waitingUploads > 0) {
    const uploads = folder.waiting.filter(({ direction }) => direction === 'up')
    const what = waitingUploads === 1 ? '1 change is' : `${waitingUploads} changes are`
    const lines = uploads.map((change) => `${change.path}: ${whereIs(change)}`)
    add('warning', `${what} not yet in the store${sharedPart(folder)}`, firstFew(lines, waitingUploads))
  }
  for (const { text, isWarning } of notesOnExclusions(folder)) add(isWarning ? 'warning' : 'ok', `it ${text}`)
  for (const warning of folder.warnings ?? []) add('warning', warning)
  const held = folder.waiting.filter((file) => file.reason !== undefined && file.reason !== reason)
  if (held.length > 0) add('warning', 'some files are held up', firstFew(explained(held), held.length))
  if (!folder.watching && (state === 'up to date' || state === 'incomplete')) {
    add('warning', 'it cannot be watched, so its changes wait for the next rescan')
  }
  if (conflictCount > 0) {
    const advice = 'take what you need from each conflict copy, then delete it'
    add(
      'warning',
      'files were changed in two places, and both are kept',
      firstFew(folder.conflicts, conflictCount),
      advice,
    )
  }
  return findings
}

function firstFew(lines: string[], total: number): string[] {
  return total > MAX_DETAILS ? [...lines.slice(0, MAX_DETAILS), `and ${total - MAX_DETAILS} more`] : lines
}
