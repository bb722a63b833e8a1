import { readdirSync } from 'node:fs'
import { quoted } from '../../protocol/names.ts'
import type { FolderStatus } from '../api/sync.ts'
import { attempt } from './errors.ts'
import type { FolderParts } from './parts.ts'
import { KEPT_SUFFIX } from './state/ledgers.ts'

const TELL_OF_LOSS_MS = 7 * 24 * 3600 * 1000

/** What a status tells beside the folder's state. What the exclusions match is known only once the trees are current. */
export function noticesOf(
  parts: FolderParts,
  areTreesCurrent: boolean,
): Pick<FolderStatus, 'warnings' | 'exclusions'> {
  const { leavingOut } = parts.guard
  const warnings = [...lostLedger(parts), ...refusedLinks(parts), ...(leavingOut?.warnings ?? [])]
  const exclusions = areTreesCurrent ? leavingOut?.exclusions() : undefined
  return { ...(warnings.length > 0 && { warnings }), ...(exclusions?.length && { exclusions }) }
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

function refusedLinks({ trees }: FolderParts): string[] {
  const links = trees.refusedLinks.list()
  return [...new Set(links.map(([, reason]) => reason))].map((reason) => {
    const [first = '', ...others] = links.flatMap(([path, why]) => (why === reason ? path : []))
    const which =
      others.length === 0
        ? `link ${quoted(first)} is`
        : `links ${quoted(first)} and ${others.length} more are`
    return `the ${which} left out here: ${reason}`
  })
}
