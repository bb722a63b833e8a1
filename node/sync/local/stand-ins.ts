import { lstatSync } from 'node:fs'
import { quoted } from '../../../protocol/names.ts'
import type { FolderContext } from '../context.ts'
import { attempt } from '../errors.ts'
import { MIN_MASS_DELETION } from '../limits.ts'
import { identityTrait, type Local, type Synced } from '../plan/entries.ts'
import { ancestorsOf } from '../plan/names.ts'
import type { Trouble } from './root.ts'

/**
 * Notices when something stands in for a synced sub-folder: a link, a file, or the empty folder that a disk leaves when
 * it is unmounted. The files of that sub-folder have then most likely moved, and are not meant to be deleted.
 */
export class StandIns {
  /** The entries that have appeared where the store has a folder, and are not yet known to be harmless. */
  readonly #suspects = new Set<string>()

  constructor(private readonly context: FolderContext) {
    const { trees } = context
    trees.onChange((path, side) => {
      // The folder may have been replaced while sync read this file, when nothing in it was synced yet.
      if (side !== 'made' || !trees.byStatus.get('gone').has(path)) return
      for (const folder of ancestorsOf(path)) this.#suspects.add(folder)
    })
  }

  /** The scanner calls this for each entry that is new or changed. */
  note(path: string, { isMount }: Local): void {
    const { trees, ledger } = this.context
    if (!trees.remote.hasChildren(path)) return
    this.#suspects.add(path)
    if (isMount) ledger.set('mounts', path, 1)
  }

  /** Call when the local tree is current, and before any step. */
  inspect(diskPathOf: (path: string) => string): Trouble | undefined {
    const { trees, ledger } = this.context
    for (const path of this.#suspects) {
      const local = trees.local.get(path)
      const what = local && !local.blocked ? this.#describe(path, local, diskPathOf(path)) : undefined
      if (what) return { reason: `${what}, so its files are missing here`, needsChoice: true }
      this.#suspects.delete(path)
      if (!local?.isMount && ledger.get('mounts', path)) ledger.set('mounts', path, undefined)
    }
    return undefined
  }

  /** The user has said what is to become of the missing files. */
  accept(): void {
    for (const path of this.#suspects) this.context.ledger.set('mounts', path, undefined)
    this.#suspects.clear()
  }

  #describe(path: string, { kind }: Local, diskPath: string): string | undefined {
    const { trees, ledger } = this.context
    if (trees.local.hasChildren(path)) return undefined
    const missing = this.#someMissingUnder(path)
    const [first] = missing
    if (!first) return undefined
    if (kind === 'link' || (kind === 'file' && missing.length >= MIN_MASS_DELETION))
      return `a ${kind} has taken the place of the folder ${quoted(path)}`
    if (kind === 'file') return undefined
    // Deleting a file changes its folder, so a folder that last changed before the file did has never held it.
    // The disks that have no modes do not keep that time either.
    const changedMs = trees.rules.modes && attempt(() => lstatSync(diskPath).ctimeMs)
    const wasMount = ledger.get('mounts', path) || (changedMs !== undefined && changedMs < first.ctimeMs)
    return wasMount ? `the disk that was mounted at ${quoted(path)} seems to be away` : undefined
  }

  /** The first few synced files that are gone from there, and have not turned up under another name. */
  #someMissingUnder(folder: string): Synced[] {
    const { remote, synced, byStatus, addedByTrait } = this.context.trees
    const missing: Synced[] = []
    remote.findUnder(folder, (path) => {
      const entry = byStatus.get('gone').has(path) ? synced.get(path) : undefined
      if (entry && addedByTrait.get(identityTrait(entry)).size === 0) missing.push(entry)
      return missing.length >= MIN_MASS_DELETION
    })
    return missing
  }
}
