import { readdirSync } from 'node:fs'
import { quoted } from '../../protocol/names.ts'
import type { FolderStatus } from '../api/sync.ts'
import { attempt } from './errors.ts'
import type { FolderParts } from './parts.ts'
import { KEPT_SUFFIX } from './state/ledgers.ts'

const TELL_OF_LOSS_MS = 7 * 24 * 3600 * 1000

export function warningsOf(parts: FolderParts): Pick<FolderStatus, 'warnings'> {
  const warnings = lostLedger(parts)
  return warnings.length > 0 ? { warnings } : {}
}

function lostLedger({ ledger, root, clock }: FolderParts): string[] {
  const lostAt = ledger.get('numbers', 'lostAt')
  if (lostAt === undefined || clock.now() - lostAt > TELL_OF_LOSS_MS) return []
  const hasKept = attempt(() => readdirSync(root.ownFolder))?.some((name) => name.endsWith(KEPT_SUFFIX))
  return [
    `its ledger was found lost or damaged on ${new Date(lostAt).toISOString().slice(0, 10)}, so sync started over. ` +
      'It deleted nothing for that: files that differ become conflict copies, and files that were just deleted come back',
    ...(hasKept
      ? [`the ${KEPT_SUFFIX} files in ${quoted(root.ownFolder)} may hold edits; look, then delete them`]
      : []),
  ]
}
