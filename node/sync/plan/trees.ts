import { isConflictCopy } from '../../../protocol/conflict-names.ts'
import { parentOf } from '../../../protocol/names.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { PathTree } from '../../../protocol/support/path-tree.ts'
import { Commits } from './commit-planner.ts'
import { ConflictCopies } from './conflict-copies.ts'
import { ContentIndex } from './content-index.ts'
import { type Edit, versionOf } from './edits.ts'
import type { Entry, Local, PrivacyNote, Remote, Synced, Trait } from './entries.ts'
import {
  contentTrait,
  FOLDER,
  hasGrown,
  identityTrait,
  mayBeUnchanged,
  sharesContent,
  sharesMetadata,
  sizeTrait,
} from './entries.ts'
import { ancestorsOf, type DiskRules, foldCase } from './names.ts'
import { PathIndex } from './path-index.ts'
import { type ModeRules, Privacy } from './privacy.ts'
import { RefusedLinks } from './refused-links.ts'
import { Replica } from './replica.ts'
import { Repositories } from './repositories.ts'
import { isSameId } from './vectors.ts'

/**
 * Besides the trees and the replica's three sides: `made` follows an edit that was made here, `forgotten` the loss of files
 * that neighbours may have, and `reoffered` a held edit of which they must hear again.
 */
type Side =
  | 'local'
  | 'remote'
  | 'synced'
  | 'held'
  | 'stored'
  | 'offers'
  | 'made'
  | 'forgotten'
  | 'reoffered'
  | 'privacy'
  | 'rules'
type Agreement = Pick<Synced, 'version' | 'bodyId' | 'isBehind'> & { edit?: Edit }
type Listener = (path: string, side: Side) => void

/**
 * - `upload`, `download`: a change has yet to reach the store, or the directory.
 * - `conflict`: a conflict copy.
 * - `gone`: a synced file that is missing here, and whose deletion is not an edit yet.
 */
type Status = 'upload' | 'download' | 'conflict' | 'gone'

/** The keys of one path in each index. */
type IndexKeys = {
  status?: Status[]
  gone?: Trait[]
  added?: Trait[]
  hidden?: Trait[]
  wanted?: string[]
  leaving?: Trait[]
}

export interface Rules extends DiskRules {
  modes?: ModeRules
  leavesOut(path: string, isFolder: boolean): boolean
  /** Why a path must not be sent, though no rule leaves it out: one of them may be meant to. */
  doubtOf?(path: string, isFolder: boolean): string | undefined
}

/** What is in the directory, what should be there, and what was last the same in both: all that the planner knows. */
export class Trees {
  readonly local = new PathTree<Local>()
  readonly remote = new PathTree<Remote>()
  readonly synced = new Map<string, Synced>()
  readonly replica: Replica = new Replica(this)
  readonly commits: Commits = new Commits(this)
  readonly copies: ConflictCopies = new ConflictCopies(this)
  /** The synced files. */
  readonly byContent = new ContentIndex()
  readonly byStatus = new PathIndex<Status>()
  /** Files that the user has deleted or renamed, and whose objects are unchanged. */
  readonly goneByTrait = new PathIndex<Trait>()
  /** Files that are only here, and were never synced. By identity, also those that have taken another file's name. */
  readonly addedByTrait = new PathIndex<Trait>()
  /** Blocked entries, by the files that they are or hold. */
  readonly hiddenByTrait = new PathIndex<Trait>()
  /** Entries that are only remote, by `bodyId`, by content, and by a slash and the path that they had. */
  readonly wanted = new PathIndex<string>()
  readonly privacy: Privacy = new Privacy(this)
  readonly repositories = new Repositories([this.local, this.remote])
  readonly refusedLinks: RefusedLinks = new RefusedLinks(this)
  /** This member's name, once it is known. */
  author = ''
  readonly #listeners: Listener[] = []
  readonly #pathByBody = new Map<string, string>()
  /** Synced files that another member has deleted, renamed or changed. */
  readonly #leaving = new PathIndex<Trait>()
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

  /** Only the replica calls this. */
  setRemote(path: string, entry: Remote | undefined): void {
    this.privacy.replaceObject(path, this.remote.get(path), entry)
    this.remote.set(path, entry)
    this.#changed(path, 'remote')
  }

  setSynced(path: string, entry: Synced | undefined): void {
    const { bodyId: oldBody, hash: oldHash } = this.synced.get(path) ?? {}
    this.byContent.replace(path, oldHash, entry?.hash)
    if (oldBody && this.#pathByBody.get(oldBody) === path) this.#pathByBody.delete(oldBody)
    if (entry?.bodyId) this.#pathByBody.set(entry.bodyId, path)
    if (entry) this.synced.set(path, entry)
    else this.synced.delete(path)
    this.#changed(path, 'synced')
    this.replica.refresh(path)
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

  /** Notes that `local` is what that edit left. Without an edit, its content is known but not its version. */
  agree(path: string, local: Local, { version, bodyId, edit, isBehind }: Agreement): void {
    const entry = edit?.entry && !edit.entry.hash && local.hash && extended(edit.entry, { hash: local.hash })
    if (edit && isSameId(edit, this.replica.held.get(path)) && this.lacksFile(path))
      this.announce(path, 'reoffered')
    if (edit) this.replica.take(path, entry ? extended(edit, { entry }) : edit)
    // The edit may have got into the store since the step was planned.
    const held = [this.replica.held.get(path)].find((each) => edit && isSameId(edit, each))
    const now = { version: held ? versionOf(held) : version, bodyId: held?.entry?.bodyId ?? bodyId }
    this.setSynced(path, extended(local, isBehind ? { ...now, isBehind } : now))
  }

  /** The held edit has got into the store, which may have it with another executable bit. */
  renumber(path: string, before: Edit, now: Edit): void {
    const synced = this.synced.get(path)
    if (synced?.version !== versionOf(before) || before.version === now.version) return
    const isSame =
      before.entry?.hash === now.entry?.hash && !before.entry?.executable === !now.entry?.executable
    const version = isSame || synced.kind === 'folder' ? versionOf(now) : 0
    this.setSynced(path, extended(synced, { version, bodyId: now.entry?.bodyId }))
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
    const noted = this.synced.get(path)
    return () => {
      if (this.synced.get(path) === noted) this.setSynced(path, synced)
    }
  }

  /** Whether the remote entry is still the one that was last synced. */
  isRemoteUnchanged(path: string): boolean {
    const synced = this.synced.get(path)
    return synced !== undefined && synced.version === this.remote.get(path)?.version
  }

  /** Whether the user has changed the path, and sync has yet to make an edit of that. */
  hasUnnotedChange(path: string): boolean {
    const [local, synced] = [this.local.get(path), this.synced.get(path)]
    if (!local || !synced) return local !== undefined || (synced !== undefined && !synced.detached)
    return !sharesMetadata(local, synced) || (local.hash ?? synced.hash) !== synced.hash
  }

  /** The local file, if it still has the synced content as far as sync knows. Of one that has grown since, its beginning. */
  fileAsSynced(path: string): Local | undefined {
    const [local, synced] = [this.local.get(path), this.synced.get(path)]
    if (!local || !synced || local.blocked) return undefined
    if (sharesContent(local, synced)) return local
    if (hasGrown(synced, local)) return synced
    // A rename or a change of mode shows only in the change time. Whoever reads the file checks its hash.
    const isAlike = !local.hash && local.identity === synced.identity && sharesMetadata(local, synced)
    return isAlike ? extended(local, { hash: synced.hash }) : undefined
  }

  /** The synced file that another member may have renamed to `path`. */
  originOf(path: string, entry: Entry): string | undefined {
    const byBody = entry.bodyId === undefined ? undefined : this.#pathByBody.get(entry.bodyId)
    if (byBody !== undefined || !entry.hash) return byBody
    const [leaving, named] = [this.#leaving.get(contentTrait(entry)), this.remote.get(path)?.edit.from?.path]
    if (named !== undefined && leaving.has(named)) return named
    if (entry.size > 0) for (const origin of leaving) if (origin !== path) return origin
    return undefined
  }

  /** Whether the rules let this edit leave the laptop. */
  maySend(path: string, { entry, replaced }: Edit): boolean {
    const isFolder = (entry ?? replaced?.at(-1))?.kind === 'folder'
    return !this.leavesAlone(path, isFolder) && !(entry && this.rules.doubtOf?.(path, isFolder))
  }

  /** Whether sync, and not the user, is the reason if the path has no file. */
  lacksFile(path: string): boolean {
    const synced = this.synced.get(path)
    return !synced || synced.detached === true
  }

  /** The held edit, unless the rules keep it back, or its file has yet to be fetched again. */
  offerAt(path: string): Edit | undefined {
    const edit = this.replica.held.get(path)
    const isMissing = edit?.entry && this.local.get(path)?.kind !== edit.entry.kind && this.lacksFile(path)
    // A deletion would tell a new name that is left out.
    const isSecret = edit?.to && this.leavesAlone(edit.to.path, false)
    return edit && !isMissing && !isSecret && this.maySend(path, edit) ? edit : undefined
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
    this.commits.update(path)
    const { status, gone, added, hidden, wanted, leaving } = this.#keysOf(path)
    const isUnstored = this.commits.unstored.has(path) && !status?.includes('upload')
    this.byStatus.set(path, isUnstored ? [...(status ?? []), 'upload'] : status)
    this.#leaving.set(path, leaving)
    this.goneByTrait.set(path, gone)
    this.addedByTrait.set(path, added)
    this.hiddenByTrait.set(path, hidden)
    this.wanted.set(path, wanted)
  }

  *paths(): Generator<string> {
    for (const [path] of this.local) yield path
    for (const [path] of this.remote) if (!this.local.get(path)) yield path
    const unstored = [...this.replica.held].flatMap(([path, { version }]) => (version ? [] : path))
    for (const path of [...this.synced.keys(), ...unstored]) {
      if (!this.local.get(path) && !this.remote.get(path)) yield path
    }
  }

  announce(path: string, side: Side): void {
    if (side !== 'stored' && side !== 'offers' && side !== 'made') this.reindex(path)
    for (const listener of this.#listeners) listener(path, side)
  }

  #changed(path: string, side: Side): void {
    const repositories = side === 'local' || side === 'remote' ? this.repositories.update(path) : []
    this.announce(path, side)
    for (const repository of repositories) this.#announceWithin(repository)
    if (this.privacy.notes.size === 0) return
    for (const place of [...ancestorsOf(path), path])
      if (this.privacy.isOutdated(place)) this.setPrivacy(place, undefined)
  }

  #announceWithin(path: string): void {
    if (path !== '') this.announce(path, 'rules')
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
        const keys = [
          remote.bodyId,
          remote.hash && contentTrait(remote),
          remote.edit.from && `/${remote.edit.from.path}`,
        ]
        return { status: ['download'], wanted: keys.flatMap((key) => key || []) }
      }
      if (synced.kind === 'folder') return { status: ['upload'] }
      return {
        status: ['upload', 'gone'],
        gone: [identityTrait(synced), contentTrait(synced), sizeTrait(synced)],
      }
    }
    if (local.kind === 'folder') return {}

    const added = synced?.identity !== local.identity ? [identityTrait(local)] : undefined
    const status: Status[] = isConflictCopy(path) ? ['conflict'] : []
    if (!synced || this.hasUnnotedChange(path)) status.push('upload')
    else if (synced.version !== remote?.version)
      return { status: [...status, 'download'], leaving: [contentTrait(synced)], added }
    if (synced || remote) return { status, added }
    return { status, added: [identityTrait(local), local.hash ? contentTrait(local) : sizeTrait(local)] }
  }
}
