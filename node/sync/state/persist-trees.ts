import { LARGE_FILE_BYTES } from '../limits.ts'
import type { Trees } from '../plan/trees.ts'
import type { Ledger } from './ledger.ts'

/**
 * Loads the synced and sent entries and the notes on privacy from the ledger, and from then on writes each change of them back.
 * It calls `outdateBackups` for a change after which an earlier copy of the directory would look like the user's edits.
 */
export function persistTrees(trees: Trees, ledger: Ledger, outdateBackups: () => void): void {
  for (const [path, synced] of ledger.rows('synced')) trees.setSynced(path, synced)
  for (const [path, sent] of ledger.rows('sent')) trees.setSent(path, { ...sent, tracedAt: undefined })
  for (const [path, note] of ledger.rows('privacy')) trees.setPrivacy(path, note)

  trees.onChange((path, side) => {
    if (side === 'privacy') {
      ledger.set('privacy', path, trees.privacy.notes.get(path))
      outdateBackups()
    }
    if (side === 'sent') {
      ledger.set('sent', path, trees.sent.get(path))
      outdateBackups()
    }
    if (side !== 'synced') return
    const [synced, old] = [trees.synced.get(path), ledger.get('synced', path)]
    const [isFile, wasFile] = [synced, old].map((entry) => entry !== undefined && entry.kind !== 'folder')
    if (wasFile && !isFile) ledger.set('deleted', path, old)
    if (isFile && !wasFile && ledger.get('deleted', path)) ledger.set('deleted', path, undefined)
    ledger.set('synced', path, synced)
    const isNewContent = synced?.hash !== old?.hash
    if (isNewContent || synced?.isLeaving) outdateBackups()
    if (isNewContent && old && old.size > LARGE_FILE_BYTES) ledger.set('blocks', path, undefined)
  })
}
