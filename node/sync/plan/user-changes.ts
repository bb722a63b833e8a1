// Makes edits of what the user has done in the directory. Pure.

import { type EditAt, versionOf } from './edits.ts'
import type { Local, PrivacyCounts, Remote, Synced } from './entries.ts'
import { ancestorsOf } from './names.ts'
import type { Trees } from './trees.ts'

/** `local` has been hashed. If the edit keeps the remote executable bit, the file has yet to get that. */
export function noteEdit(
  trees: Trees,
  path: string,
  local: Local,
  executable: boolean,
  privacy: PrivacyCounts | undefined,
): void {
  const { kind, size, mtimeMs, hash } = local
  const edit = trees.replica.make(path, {
    kind,
    size,
    mtimeMs,
    hash,
    executable,
    privacy,
  })
  trees.agree(path, local, {
    version: versionOf(edit),
    isBehind: trees.rules.modes && local.executable !== executable,
  })
  trees.announce(path, 'made')
}

/** If the deletion empties a folder, the user chose to keep the folder. */
export function noteDeletion(trees: Trees, path: string, to = newNameOf(trees, path)): void {
  for (const folder of ancestorsOf(path))
    if (trees.synced.get(folder)?.kind === 'folder' && !trees.remote.get(folder))
      trees.setSynced(folder, undefined)
  const remote = trees.remote.get(path)
  if (remote) trees.replica.take(path, remote.edit)
  trees.replica.make(path, undefined, { to })
  trees.setSynced(path, undefined)
}

/** The new name gets the content that was synced. If the user has edited the file too, that is the next edit. */
export function noteRename(trees: Trees, from: string, to: string, synced: Synced, remote: Remote): void {
  const { kind, size, mtimeMs, executable = false } = remote
  const privacy = trees.privacy.countsAfterRename(from, to, kind)
  const entry = { kind, size, mtimeMs, executable, privacy, hash: synced.hash }
  const note = trees.privacy.notes.get(from)
  const edit = trees.replica.make(to, entry, { from })
  trees.agree(to, synced, { version: versionOf(edit) })
  trees.setPrivacy(to, note)
  noteDeletion(trees, from, { path: to, writer: edit.writer, count: edit.count })
  trees.announce(to, 'made')
}

/** The edit that the file at `path` has become, if it was renamed onto another. */
function newNameOf(trees: Trees, path: string): EditAt | undefined {
  const { hash, identity, kind, size } = trees.synced.get(path) ?? {}
  for (const other of hash === undefined || kind === 'folder' || size === 0
    ? []
    : trees.byContent.get(hash)) {
    const edit = trees.replica.held.get(other)
    const isSameFile = other !== path && trees.synced.get(other)?.identity === identity
    if (isSameFile && edit?.entry && edit.version === undefined)
      return { path: other, writer: edit.writer, count: edit.count }
  }
  return undefined
}
