import { randomBytes } from '../../../protocol/support/ids.ts'
import type { FolderContext } from '../context.ts'
import { LARGE_FILE_BYTES } from '../limits.ts'
import type { Edit } from '../plan/edits.ts'
import type { Synced } from '../plan/entries.ts'
import { STORE, WRITER_BYTES } from '../plan/vectors.ts'
import { storedBlocksKey } from './ledger.ts'

/**
 * Loads the held edits, the synced entries and the notes on privacy from the ledger, and from then on writes each change of
 * them back. It calls `outdateBackups` for a change after which an earlier copy of the directory would look like the user's edits.
 */
export function persistTrees(context: FolderContext, outdateBackups: () => void): void {
  const { trees, ledger, editLog } = context
  const { replica } = trees
  renewWriter(context)
  const rows = [...ledger.rows('held')].sort(([, a], [, b]) => a.position - b.position)
  for (const [path, { edit, position }] of rows) {
    replica.held.set(path, edit)
    editLog.restore(path, position)
  }
  const unheld = [...ledger.rows('synced')].filter(
    ([path, { version }]) => version > 0 && !replica.held.has(path),
  )
  for (const [path, synced] of unheld) replica.held.set(path, plainEditOf(synced, ledger.get('remote', path)))
  for (const [path, synced] of ledger.rows('synced')) trees.setSynced(path, synced)
  for (const [path] of rows) if (!trees.synced.has(path)) replica.refresh(path)
  for (const [path, note] of ledger.rows('privacy')) trees.setPrivacy(path, note)

  const saveHeld = (path: string, isNews = false) => {
    const [edit, old] = [replica.held.get(path), ledger.get('held', path)]
    // Who else has an edit is no news for the others.
    const isSame = !isNews && old && old.edit.seen === edit?.seen && old.edit.entry === edit.entry
    ledger.set('held', path, edit && { edit, position: isSame ? old.position : editLog.append(path) })
  }
  trees.onChange((path, side) => {
    if (side === 'privacy') {
      ledger.set('privacy', path, trees.privacy.notes.get(path))
      outdateBackups()
    }
    if (side === 'held' || side === 'reoffered') saveHeld(path, side === 'reoffered')
    if (side !== 'synced') return
    const [synced, old] = [trees.synced.get(path), ledger.get('synced', path)]
    const [isFile, wasFile] = [synced, old].map((entry) => entry !== undefined && entry.kind !== 'folder')
    if (wasFile && !isFile) ledger.set('deleted', path, old)
    if (isFile && !wasFile && ledger.get('deleted', path)) ledger.set('deleted', path, undefined)
    ledger.set('synced', path, synced)
    if (synced?.hash === old?.hash) return
    outdateBackups()
    if (!old || old.size <= LARGE_FILE_BYTES) return
    // The commit of an edit needs the block hashes of the version that it replaces.
    const isBase =
      synced && !Number.isInteger(synced.version) && replica.stored.get(path)?.entry?.hash === old.hash
    if (isBase || !synced || Number.isInteger(synced.version))
      ledger.set('blocks', storedBlocksKey(path), isBase ? ledger.get('blocks', path) : undefined)
    ledger.set('blocks', path, undefined)
  })
  for (const [path] of unheld) saveHeld(path)
}

/** Forgets the held edit and the synced entry, so that the file counts as new. Other members' offers are heard again. */
export function startOverAt(context: FolderContext, path: string): void {
  // Without the old vector, the next edit here could get an id that this run has given before.
  renewWriter(context)
  context.trees.replica.forget(path)
  context.trees.announce(path, 'forgotten')
}

function renewWriter({ trees, random }: FolderContext): void {
  trees.replica.writer = randomBytes(random, WRITER_BYTES).toString('hex')
}

/** For a ledger from before edits had ids. */
export function plainEditOf(
  synced: Synced,
  remote: { version: number; entry?: Edit['entry'] } | undefined,
): Edit {
  const { kind, size, mtimeMs, executable, bodyId, hash, version } = synced
  const known = (remote?.version === version && remote.entry) || { kind, size, mtimeMs, executable, bodyId }
  const entry = { ...known, hash }
  return { writer: STORE, count: version, author: entry.author, seen: { [STORE]: version }, entry, version }
}
