import { isConflictCopy } from '../../../protocol/conflict-names.ts'
import { parentOf } from '../../../protocol/names.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { PathTree } from '../../../protocol/support/path-tree.ts'
import type { Local, PrivacyNote, Remote, Sent, Synced, Trait } from './entries.ts'
import { contentTrait, FOLDER, identityTrait, mayBeUnchanged, sharesMetadata, sizeTrait } from './entries.ts'
import { ancestorsOf, type DiskRules, foldCase } from './names.ts'
import { PathIndex } from './path-index.ts'
import { type ModeRules, Privacy } from './privacy.ts'
import { RefusedLinks } from './refused-links.ts'
import { Repositories } from './repositories.ts'

type Side = 'local' | 'remote' | 'synced' | 'sent' | 'privacy' | 'rules'
type Listener = (path: string, side: Side) => void

/**
 * - `upload`, `download`: the two sides differ, and the change has to go that way.
 * - `conflict`: a conflict copy.
 * - `gone`: a synced file that is missing here, and still in the store.
 */
type Status = 'upload' | 'download' | 'conflict' | 'gone'

/** The keys of one path in each index. */
type IndexKeys = { status?: Status[]; gone?: Trait[]; added?: Trait[]; hidden?: Trait[]; wanted?: string[] }

export interface Rules extends DiskRules {
  modes?: ModeRules
  leavesOut(path: string, isFolder: boolean): boolean
  /** Why a path must not be sent, though no rule leaves it out: one of them may be meant to. */
  doubtOf?(path: string, isFolder: boolean): string | undefined
}

/** What is in the directory, what is in the store, and what was last the same in both: all that the planner knows. */
export class Trees {
  readonly local = new PathTree<Local>()
  readonly remote = new PathTree<Remote>()
  readonly synced = new Map<string, Synced>()
  readonly sent = new Map<string, Sent>()
  readonly byStatus = new PathIndex<Status>()
  /** Files that the user has deleted or renamed, and whose objects are unchanged. */
  readonly goneByTrait = new PathIndex<Trait>()
  /** Files that are only here, and were never synced. */
  readonly addedByTrait = new PathIndex<Trait>()
  /** Blocked entries, by the files that they are or hold. */
  readonly hiddenByTrait = new PathIndex<Trait>()
  /** Objects that are only in the store, by `bodyId`. */
  readonly wantedByBody = new PathIndex<string>()
  readonly privacy: Privacy = new Privacy(this)
  readonly repositories = new Repositories([this.local, this.remote])
  readonly refusedLinks: RefusedLinks = new RefusedLinks(this)
  /** This member's name, once it is known. */
  author = ''
  readonly #listeners: Listener[] = []
  readonly #pathByBody = new Map<string, string>()
  readonly #pathByFolded = new Map<string, string>()

  constructor(
    readonly rules: Rules,
    readonly prefix = '',
  ) {}

  onChange(listener: Listener): void {
    this.#listeners.push(listener)
  }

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
    this.privacy.replaceObject(path, this.remote.get(path), entry)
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

  setPrivacy(path: string, note: PrivacyNote | undefined): void {
    if (note) this.privacy.notes.set(path, note)
    else if (!this.privacy.notes.delete(path)) return
    for (const listener of this.#listeners) listener(path, 'privacy')
  }

  /** From now on, no mode on this disk counts as opened by the user until sync has seen it private again. */
  forgetPrivacy(): void {
    for (const path of [...this.privacy.notes.keys()]) this.setPrivacy(path, undefined)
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

  /** Notes an upload. If it kept the store's executable bit, the local file still has to get that bit, on a disk with modes. */
  uploaded(path: string, local: Local, remote: Remote): void {
    const isKept = this.rules.modes && local.executable !== (remote.executable ?? local.executable)
    this.agree(path, local, isKept ? { version: 0 } : remote)
  }

  /** Notes a download. If it kept the user's own executable bit, the store still has to get that bit. */
  downloaded(path: string, local: Local, remote: Remote, executable: boolean): void {
    const isKept = executable !== (remote.executable ?? executable)
    this.agree(path, isKept ? { ...local, executable: !executable } : local, remote)
  }

  /** Call before sync removes `path` here. It marks the parent as synced, so that it is removed too if it ends up empty. */
  beforeLocalRemoval(path: string): void {
    const parent = parentOf(path)
    if (parent !== '' && !this.synced.has(parent)) this.setSynced(parent, { ...FOLDER, version: 0 })
  }

  /**
   * Call before sync deletes or renames the file at `path`, so that after a kill its absence does not pass for the
   * user's deletion. Gives a function that takes the note back.
   */
  detach(path: string): () => void {
    const synced = this.synced.get(path)
    this.beforeLocalRemoval(path)
    this.setSynced(path, synced && extended(synced, { detached: true }))
    return this.#undoTo(path, synced)
  }

  /**
   * Call before sync takes `path` out of the store. If that empties a folder, the user chose to keep the folder.
   * Gives a function that takes the note back.
   */
  beforeRemoteRemoval(path: string): () => void {
    const leaving = this.synced.get(path)
    if (leaving && this.local.get(path)?.kind !== leaving.kind)
      this.setSynced(path, { ...leaving, isLeaving: true })
    for (const folder of ancestorsOf(path)) {
      const synced = this.synced.get(folder)
      if (synced?.kind === 'folder' && !this.remote.get(folder)) this.setSynced(folder, undefined)
    }
    return this.#undoTo(path, leaving)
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

  /** Whether sync neither sends nor fetches the path: by a rule, or because it is part of a git repository. */
  leavesAlone(path: string, isFolder: boolean): boolean {
    return this.repositories.around(path) !== undefined || this.rules.leavesOut(path, isFolder)
  }

  isTaken(path: string): boolean {
    return this.local.holds(path) || this.remote.holds(path) || this.rivalOf(path) !== undefined
  }

  /** Call for every path after the rules have changed. */
  reindex(path: string): void {
    const { status, gone, added, hidden, wanted } = this.#keysOf(path)
    this.byStatus.set(path, status)
    this.goneByTrait.set(path, gone)
    this.addedByTrait.set(path, added)
    this.hiddenByTrait.set(path, hidden)
    this.wantedByBody.set(path, wanted)
  }

  *paths(): Generator<string> {
    for (const [path] of this.local) yield path
    for (const [path] of this.remote) if (!this.local.get(path)) yield path
    for (const path of [...this.synced.keys(), ...this.sent.keys()]) {
      if (!this.local.get(path) && !this.remote.get(path)) yield path
    }
  }

  /** The result puts `before` back, unless the synced entry has changed again by then. */
  #undoTo(path: string, before: Synced | undefined): () => void {
    const noted = this.synced.get(path)
    return () => {
      if (this.synced.get(path) === noted) this.setSynced(path, before)
    }
  }

  #changed(path: string, side: Side): void {
    const repositories = side === 'local' || side === 'remote' ? this.repositories.update(path) : []
    this.#announce(path, side)
    for (const repository of repositories) this.#announceWithin(repository)
    if (this.privacy.notes.size === 0) return
    for (const place of [...ancestorsOf(path), path])
      if (this.privacy.isOutdated(place)) this.setPrivacy(place, undefined)
  }

  #announce(path: string, side: Side): void {
    this.reindex(path)
    for (const listener of this.#listeners) listener(path, side)
  }

  #announceWithin(path: string): void {
    if (path !== '') this.#announce(path, 'rules')
    for (const child of new Set([...this.local.childrenOf(path), ...this.remote.childrenOf(path)]))
      this.#announceWithin(child)
  }

  #keysOf(path: string): IndexKeys {
    const [local, remote, synced] = [this.local.get(path), this.remote.get(path), this.synced.get(path)]
    if (this.repositories.around(path) !== undefined) return {}
    if (local?.blocked) return { hidden: local.hides }
    if (!local) {
      if (!remote || this.rules.leavesOut(path, remote.kind === 'folder')) return {}
      if (this.refusedLinks.reasonAt(path) !== undefined) return {}
      if (!synced || synced.detached || synced.version !== remote.version) {
        if (synced && mayBeUnchanged(synced, remote)) return { status: ['download', 'gone'] }
        return { status: ['download'], wanted: remote.bodyId ? [remote.bodyId] : [] }
      }
      if (synced.kind === 'folder') return { status: ['upload'] }
      return {
        status: ['upload', 'gone'],
        gone: [identityTrait(synced), contentTrait(synced), sizeTrait(synced)],
      }
    }
    if (local.kind === 'folder') return {}

    const status: Status[] = isConflictCopy(path) ? ['conflict'] : []
    if (!synced || !sharesMetadata(local, synced) || (local.hash ?? synced.hash) !== synced.hash) {
      status.push('upload')
    } else if (synced.version !== remote?.version) {
      status.push('download')
    }
    if (synced || remote) return { status }
    return { status, added: [identityTrait(local), local.hash ? contentTrait(local) : sizeTrait(local)] }
  }
}
