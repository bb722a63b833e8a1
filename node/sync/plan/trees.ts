import { parentOf } from '../../../protocol/names.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { Groups } from '../../../protocol/support/multimap.ts'
import { PathTree } from '../../../protocol/support/path-tree.ts'
import {
  FOLDER,
  type Local,
  mayBeUnchanged,
  type Remote,
  type Sent,
  type Synced,
  sharesMetadata,
} from './entries.ts'
import { ancestorsOf, type DiskRules, foldCase, isConflictCopy } from './names.ts'

export type Side = 'local' | 'remote' | 'synced' | 'sent'

export interface Rules extends DiskRules {
  leavesOut(path: string, isFolder: boolean): boolean
}

/**
 * What is on the disk, what is in the store, and what was last the same in both. It is all that the
 * planner knows. The indexes keep the cost of a question independent of the size of the folder.
 */
export class Trees {
  readonly local = new PathTree<Local>()
  readonly remote = new PathTree<Remote>()
  readonly synced = new Map<string, Synced>()
  readonly sent = new Map<string, Sent>()
  /**
   * - `upload`, `download`: paths that differ, by the way that the change has to go.
   * - `conflict`: conflict copies.
   * - `gone`: synced files that have left the disk and not the store. `gone <trait>`: the same, by trait.
   * - `new <trait>`: files that are on the disk alone.
   * - `hidden <trait>`: blocked entries that are, or hold, such a file.
   * - `wanted <bodyId>`: objects that are in the store alone.
   */
  readonly index = new Groups()
  readonly #keys = new Map<string, string[]>()
  readonly #pathByBody = new Map<string, string>()
  readonly #pathByFolded = new Map<string, string>()

  constructor(
    readonly rules: Rules,
    private readonly onChange: (path: string, side: Side) => void,
  ) {}

  setLocal(path: string, entry: Local | undefined): void {
    this.local.set(path, entry)
    if (this.rules.ignoresCase) {
      const folded = foldCase(path)
      if (entry) this.#pathByFolded.set(folded, path)
      else if (this.#pathByFolded.get(folded) === path) this.#pathByFolded.delete(folded)
    }
    this.#changed(path, 'local')
  }

  setRemote(path: string, entry: Remote | undefined): void {
    this.remote.set(path, entry)
    this.#changed(path, 'remote')
  }

  setSynced(path: string, entry: Synced | undefined): void {
    const oldBody = this.synced.get(path)?.bodyId
    if (oldBody && this.#pathByBody.get(oldBody) === path) this.#pathByBody.delete(oldBody)
    if (entry?.bodyId) this.#pathByBody.set(entry.bodyId, path)
    if (entry) this.synced.set(path, entry)
    else this.synced.delete(path)
    this.#changed(path, 'synced')
  }

  setSent(path: string, entry: Sent | undefined): void {
    if (entry) this.sent.set(path, entry)
    else if (!this.sent.delete(path)) return
    this.#changed(path, 'sent')
  }

  /** Carries out a `record` step. The folder of a path that is left out must not later go up as a new, empty one. */
  record(path: string, entry: Synced | undefined): void {
    if (entry?.detached) this.beforeLocalRemoval(path)
    this.setSynced(path, entry)
  }

  /** Notes that `local` is that version in the store. */
  agree(path: string, local: Local, { version, bodyId }: { version: number; bodyId?: string }): void {
    this.setSynced(path, extended(local, { version, bodyId, isLeaving: undefined }))
    this.setSent(path, undefined)
  }

  /** Notes an upload. If it kept the store's executable bit, the disk has yet to take that on. */
  uploaded(path: string, local: Local, remote: Remote): void {
    this.agree(
      path,
      local,
      (remote.executable ?? local.executable) === local.executable ? remote : { version: 0 },
    )
  }

  /** Notes a download. If it kept the user's own executable bit, the store has yet to take that on. */
  downloaded(path: string, local: Local, remote: Remote, executable: boolean): void {
    const isKept = executable !== (remote.executable ?? executable)
    this.agree(path, isKept ? { ...local, executable: !executable } : local, remote)
  }

  /** Call before sync takes `path` off the disk. If that empties its folder, the folder follows. */
  beforeLocalRemoval(path: string): void {
    const parent = parentOf(path)
    if (parent !== '' && !this.synced.has(parent)) this.setSynced(parent, { ...FOLDER, version: 0 })
  }

  /** Call before sync takes `path` out of the store. If that empties a folder, the user chose to keep it. */
  beforeRemoteRemoval(path: string): void {
    const leaving = this.synced.get(path)
    if (leaving && this.local.get(path)?.kind !== leaving.kind)
      this.setSynced(path, { ...leaving, isLeaving: true })
    for (const folder of ancestorsOf(path)) {
      const synced = this.synced.get(folder)
      if (synced?.kind === 'folder' && !this.remote.get(folder)) this.setSynced(folder, undefined)
    }
  }

  /** Whether the store still has the version that was last synced. */
  isStoreUnchanged(path: string): boolean {
    const synced = this.synced.get(path)
    return synced !== undefined && synced.version === this.remote.get(path)?.version
  }

  /** Where this body was when it was last synced. */
  holderOf(bodyId: string | undefined): string | undefined {
    return bodyId === undefined ? undefined : this.#pathByBody.get(bodyId)
  }

  /** Another local path that this disk cannot tell from `path`. */
  rivalOf(path: string): string | undefined {
    const rival = this.rules.ignoresCase ? this.#pathByFolded.get(foldCase(path)) : undefined
    return rival === path ? undefined : rival
  }

  isTaken(path: string): boolean {
    return this.local.holds(path) || this.remote.holds(path) || this.rivalOf(path) !== undefined
  }

  /** Call for every path after the rules have changed. */
  reindex(path: string): void {
    const keys = this.#keysOf(path)
    for (const key of this.#keys.get(path) ?? []) this.index.delete(key, path)
    for (const key of keys) this.index.add(key, path)
    if (keys.length > 0) this.#keys.set(path, keys)
    else this.#keys.delete(path)
  }

  *paths(): Generator<string> {
    for (const [path] of this.local) yield path
    for (const [path] of this.remote) if (!this.local.get(path)) yield path
    for (const path of [...this.synced.keys(), ...this.sent.keys()]) {
      if (!this.local.get(path) && !this.remote.get(path)) yield path
    }
  }

  #changed(path: string, side: Side): void {
    this.reindex(path)
    this.onChange(path, side)
  }

  #keysOf(path: string): string[] {
    const [local, remote, synced] = [this.local.get(path), this.remote.get(path), this.synced.get(path)]
    if (local?.blocked) return local.hides?.map((trait) => `hidden ${trait}`) ?? []
    if (!local) {
      if (!remote || this.rules.leavesOut(path, remote.kind === 'folder')) return []
      if (!synced || synced.detached || synced.version !== remote.version) {
        if (synced && mayBeUnchanged(synced, remote)) return ['download', 'gone']
        return remote.bodyId ? ['download', `wanted ${remote.bodyId}`] : ['download']
      }
      if (synced.kind === 'folder') return ['upload']
      const traits = [identityTrait(synced), contentTrait(synced), sizeTrait(synced)]
      return ['upload', 'gone', ...traits.map((trait) => `gone ${trait}`)]
    }
    if (local.kind === 'folder') return []

    const keys = isConflictCopy(path) ? ['conflict'] : []
    if (!synced || !sharesMetadata(local, synced) || (local.hash ?? synced.hash) !== synced.hash) {
      keys.push('upload')
    } else if (synced.version !== remote?.version) {
      keys.push('download')
    }
    if (!synced && !remote) {
      keys.push(`new ${identityTrait(local)}`, `new ${local.hash ? contentTrait(local) : sizeTrait(local)}`)
    }
    return keys
  }
}

// The traits by which a file is known again under another name.

export function identityTrait({ kind, identity }: Local): string {
  return `identity ${kind} ${identity}`
}

export function contentTrait({ kind, hash }: Local): string {
  return `content ${kind} ${hash}`
}

export function sizeTrait({ kind, size }: Local): string {
  return `size ${kind} ${size}`
}
