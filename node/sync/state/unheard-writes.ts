// An earlier release noted the writes whose outcome it had not heard. Its ledger may still have some.

import { TooFewPeersError } from '../../../protocol/errors.ts'
import type { FolderContext } from '../context.ts'
import { unlessGone } from '../errors.ts'
import { childOf } from '../plan/names.ts'
import { noteDeletion, noteEdit } from '../plan/user-changes.ts'
import { plainEditOf } from './persist-trees.ts'

/** Call after the first scan. A write that took effect counts as synced, so that it is no conflict with what followed it. */
export async function settleUnheardWrites(context: FolderContext): Promise<void> {
  const { trees, ledger, store, prefix, signal } = context
  for (const [path, synced] of [...trees.synced])
    if ('isLeaving' in synced && synced.isLeaving && !synced.detached) noteDeletion(trees, path)
  for (const [path, { local, origin }] of [...ledger.rows('sent')]) {
    const { kind, identity, size, mtimeMs, ctimeMs, executable, hash } = local
    const sent = { kind, identity, size, mtimeMs, ctimeMs, executable, hash }
    try {
      const history = await unlessGone(store.history(childOf(prefix, path), { withAttributes: true, signal }))
      const since = trees.synced.get(path)?.version ?? 0
      const found = history?.findLast(
        (each) =>
          each.version > since &&
          each.kind === 'content' &&
          each.size === size &&
          ('token' in origin ? each.attributes?.token === origin.token : true),
      )
      // A rename is known only by its size, so the contents are yet to be compared.
      if (found && !('token' in origin)) trees.agree(path, sent, { version: 0 })
      else if (found) {
        const { version } = found
        trees.agree(path, sent, { version, edit: plainEditOf({ ...sent, version }, undefined) })
      }
    } catch (error) {
      if (!(error instanceof TooFewPeersError)) throw error
      // As an edit it is no conflict with itself, and nothing is lost if others have changed the file since.
      noteEdit(trees, path, sent, executable, trees.privacy.countsOf(path, kind))
    }
    ledger.set('sent', path, undefined)
  }
}
