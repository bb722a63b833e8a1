import { ancestorsOf } from './names.ts'
import type { Trees } from './trees.ts'

/**
 * The links in the store that this system has refused to make. They hold no content, so sync leaves them out and the
 * folder can be up to date without them. A restart forgets them, and so tries each again.
 */
export class RefusedLinks {
  readonly #refusals = new Map<string, { version: number; reason: string }>()

  constructor(private readonly trees: Pick<Trees, 'local' | 'remote' | 'synced' | 'rules' | 'reindex'>) {}

  add(path: string, version: number, reason: string): void {
    this.#refusals.set(path, { version, reason })
    this.trees.reindex(path)
  }

  /** Undefined unless the path is left out. With a file here in the link's place, the two sides do differ. */
  reasonAt(path: string): string | undefined {
    const refusal = this.#refusals.get(path)
    if (!refusal) return undefined
    const remote = this.trees.remote.get(path)
    if (remote?.kind !== 'link' || remote.version !== refusal.version) this.#refusals.delete(path)
    else if (!this.trees.local.get(path)) return refusal.reason
    return undefined
  }

  /** Paths and reasons. */
  list(): [string, string][] {
    return [...this.#refusals.keys()].sort().flatMap((path) => {
      const reason = this.reasonAt(path)
      return reason === undefined ? [] : [[path, reason]]
    })
  }

  /**
   * A link in the store, at the path or above it, whose name is a folder's here. On a disk that may have no links the
   * user has not seen it, and so does not mean to push it aside for everyone.
   */
  unseenAround(path: string): string | undefined {
    const { local, remote, synced, rules } = this.trees
    if (!rules.fat) return undefined
    return [...ancestorsOf(path), path].find(
      (place) =>
        remote.get(place)?.kind === 'link' &&
        local.get(place)?.kind === 'folder' &&
        synced.get(place)?.kind !== 'link',
    )
  }
}
