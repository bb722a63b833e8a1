import * as fs from 'node:fs'
import { ignore } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import type { Local } from '../plan/entries.ts'
import type { Intent } from '../state/ledger.ts'
import type { DeletionGuard } from './deletion-guard.ts'
import * as drafts from './drafts.ts'
import { hasOwnIdentity, localOf } from './local-entries.ts'
import { readAll } from './local-reader.ts'
import type { Scanner } from './scanner.ts'

type RecoveryContext = FolderContext & { scanner: Scanner; guard: DeletionGuard }

/** Finds out whether a change of the directory that was under way at the last stop was made, and notes it if so. */
export async function recoverIntent(context: RecoveryContext, draft: string, intent: Intent): Promise<void> {
  const { trees, scanner, guard } = context
  const { path, places, drafted } = intent
  const [local, synced] = [trees.local.get(path), trees.synced.get(path)]
  const copy = intent.aside && trees.local.get(intent.aside.copy)
  if (copy && intent.aside?.loser && copy.identity === synced?.identity) {
    trees.copies.noteMade(path, intent.aside.copy, copy, intent.aside.loser)
    trees.detach(path)
  }
  if (!places || (synced && (places.version === 0 || synced.version === places.version))) return
  // If the download was placed, later changes to it are the user's edits, unless `resume --restore` has detached it.
  if (drafted && !synced?.detached && (await wasPlaced(context, draft, intent, local))) {
    trees.agree(path, { ...drafted, hash: places.hash, unsure: true }, places)
    if (!local) guard.noteLoss(false)
  } else if (local?.kind === places.kind) {
    const read = await readAll(scanner.diskPath(path), local, context, context.signal).catch(ignore)
    if (!read || read.local.hash !== places.hash) return
    trees.agree(path, read.local, places)
    if (!intent.ends || trees.local.get(intent.ends.path)) return
    trees.replica.take(intent.ends.path, intent.ends.deletion)
    trees.replica.refresh(intent.ends.path)
  }
}

/**
 * Whether the draft provably got its name, whatever is there `now`. The proof is its inode at the path, or the old file
 * that it displaced. A missing draft proves nothing, since a power cut can lose it.
 */
async function wasPlaced(
  context: RecoveryContext,
  draft: string,
  { drafted, displaces, places }: Intent,
  now: Local | undefined,
): Promise<boolean> {
  if (now && now.identity === drafted?.identity && hasOwnIdentity(now)) return true
  for (const file of [draft, draft + drafts.DISPLACED_SUFFIX]) {
    const stats = fs.lstatSync(file, { throwIfNoEntry: false })
    if (!stats) continue
    const { local } = (await readAll(file, localOf(stats, file), context, context.signal).catch(ignore)) ?? {}
    const isDisplaced = local !== undefined && local.hash === displaces && local.hash !== places?.hash
    return isDisplaced && local.identity !== now?.identity
  }
  return false
}
