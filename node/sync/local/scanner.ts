import { lstatSync, readdirSync, type Stats, statSync } from 'node:fs'
import { sep } from 'node:path'
import { normalizeName, parentOf } from '../../../protocol/names.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { Multimap } from '../../../protocol/support/multimap.ts'
import { hasCode } from '../../os/files.ts'
import type { FolderContext } from '../context.ts'
import { reasonOf, StaleError } from '../errors.ts'
import {
  GROWTH_BYTES_PER_MS,
  GROWTH_WAIT_MS,
  LOSS_WAIT_MS,
  MAX_NOTICES,
  QUIET_MS,
  SLICE_MS,
} from '../limits.ts'
import { hasGrown, type Local, looksSame } from '../plan/entries.ts'
import { ancestorsOf, baseNameOf, childOf, foldCase, isReserved } from '../plan/names.ts'
import { PathQueue } from '../plan/path-queue.ts'
import { isGitName } from '../plan/repositories.ts'
import type { DeletionGuard } from './deletion-guard.ts'
import { blocked, localOf, namesIn, unreadable } from './local-entries.ts'
import type { Trouble } from './root.ts'
import type { Watcher } from './watcher.ts'

/**
 * Keeps the local tree, and follows no link. No `await` lies between reading an entry and storing it in the tree, here or
 * in sync's own changes, so an older observation never replaces a newer one.
 */
export class Scanner {
  watcher: Watcher | undefined
  /** Why the root could not be read, the last time that it was tried. */
  rootTrouble: Trouble | undefined
  /** Files to read again though they look unchanged, such as those that the watcher named. */
  readonly suspects = new Set<string>()
  /** How many changes it has found so far. */
  changeCount = 0
  readonly #notices = new PathQueue()
  readonly #unlisted = new PathQueue()
  /** The unlisted folders whose sub-folders are to be listed too, even if they are known. */
  readonly #deep = new Set<string>()
  #root: Stats | undefined

  constructor(
    private readonly context: FolderContext,
    private readonly guard: DeletionGuard,
    private readonly trees = context.trees,
  ) {}

  get hasWork(): boolean {
    return this.#notices.size > 0 || this.#unlisted.size > 0
  }

  /** Whether another directory has taken the root's place since the last call or listing. */
  isRootReplaced(): boolean {
    const [before, now] = [this.#root, statSync(this.context.directory)]
    this.#root = now
    return before !== undefined && (before.ino !== now.ino || before.dev !== now.dev)
  }

  notice(path: string): void {
    this.#notices.add(path)
    if (this.#notices.size <= MAX_NOTICES) return
    this.#notices.clear()
    this.list('', true)
  }

  /** For a file that turns out not to have the content that sync took it to have, which its times may not show. */
  readAgain(path: string): void {
    const local = this.trees.local.get(path)
    if (local?.hash) this.trees.setLocal(path, { ...local, hash: undefined })
    this.notice(path)
  }

  list(folder: string, isDeep: boolean): void {
    this.#unlisted.add(folder)
    if (isDeep) this.#deep.add(folder)
  }

  /** Works off all notices and listings. Gives true if it let other work run meanwhile. */
  async drain(): Promise<boolean> {
    const { clock, yieldTurn, signal } = this.context
    let hasYielded = false
    let sliceEnd = clock.elapsed() + SLICE_MS
    for (const _ of this.#looks()) {
      if (clock.elapsed() < sliceEnd) continue
      await yieldTurn(signal)
      hasYielded = true
      sliceEnd = clock.elapsed() + SLICE_MS
    }
    return hasYielded
  }

  diskPath(path: string): string {
    return path === '' ? this.context.directory : this.diskPath(parentOf(path)) + sep + this.#spellingOf(path)
  }

  /** Throws `StaleError` unless the path and the way to it are as the tree has them. */
  confirm(path: string): void {
    for (const place of [...ancestorsOf(path), path]) {
      const known = this.trees.rivalOf(place) ?? place
      const before = this.trees.local.get(known)
      if (before?.blocked) throw new StaleError()
      if (this.#look(parentOf(known), this.#spellingOf(known))) {
        // The watcher has not told of this. If it was a rename, the new name must be found before the deletion goes out.
        if (before && !this.trees.local.get(known)) this.list('', true)
        throw new StaleError()
      }
      if (this.trees.local.get(place)?.kind !== 'folder') return
    }
  }

  /** Records what sync itself has just put at the path. */
  accept(path: string, hash?: string): Local {
    const diskPath = this.diskPath(path)
    const entry = {
      spelling: this.trees.local.get(path)?.spelling,
      ...localOf(lstatSync(diskPath), diskPath),
    }
    if (entry.kind === 'folder') this.list(path, false)
    const accepted = hash === undefined ? entry : extended(entry, { hash, unsure: true })
    this.trees.setLocal(path, accepted)
    return accepted
  }

  /** Records that sync itself has just removed the path. */
  release(path: string): void {
    this.watcher?.leave(path)
    this.trees.setLocal(path, undefined)
  }

  *#looks(): Generator<void> {
    while (this.hasWork) {
      const folder = this.#unlisted.take()
      if (folder !== undefined) yield* this.#list(folder, this.#deep.delete(folder))
      else yield this.#follow(this.#notices.take() ?? '')
    }
  }

  #follow(event: string): void {
    // Go down to the first name that is not a known folder. One on the way may have become a link.
    const names = event.split('/')
    let [folder, name] = ['', names.shift() ?? '']
    for (const next of names) {
      const inner = childOf(folder, name.normalize('NFC'))
      if (!this.#isOpenFolder(inner)) break
      if (this.#look(folder, this.#spellingOf(inner))) return
      ;[folder, name] = [inner, next]
    }
    const path = childOf(folder, name.normalize('NFC'))
    const known = this.trees.local.get(path)
    // Only a listing tells how the file system spells a name, and whether it has two that are alike.
    const isUnclear = known ? known.blocked || this.#spellingOf(path) !== name : this.trees.rivalOf(path)
    if (isUnclear || name === '' || name === '..' || name.includes('\ufffd')) this.list(folder, false)
    else if (this.#look(folder, name) || !known) return
    else if (known.kind === 'folder') this.list(path, true)
    else this.suspects.add(path)
  }

  *#list(folder: string, isDeep: boolean): Generator<void> {
    if (!this.#isOpenFolder(folder)) return
    const names = this.#readNames(folder)
    if (!names) return
    const entry = this.trees.local.get(folder)
    if (isDeep && entry?.occupied) this.trees.setLocal(folder, { ...entry, occupied: undefined })

    const pathOf = (name: string) => childOf(folder, name.normalize('NFC'))
    const present = new Set(names.map(pathOf))
    for (const child of this.trees.local.childrenOf(folder))
      if (!present.has(child)) this.#set(child, undefined)
    const twins = this.#twinsAmong(names)
    for (const name of names) {
      if (!this.#isOpenFolder(folder)) return
      const path = pathOf(name)
      if (!twins.has(name)) this.#look(folder, name)
      else if (!isReserved(path) && !this.trees.rules.leavesOut(path, true)) {
        this.#set(path, blocked('two names here differ only in case or Unicode form; rename one of them'))
      }
      if (isDeep && this.#isOpenFolder(path)) this.list(path, true)
      yield
    }
  }

  #readNames(folder: string): string[] | undefined {
    const diskPath = this.diskPath(folder)
    try {
      if (folder === '') {
        this.rootTrouble = undefined
        this.#root = statSync(diskPath)
      } else if (!lstatSync(diskPath).isDirectory()) {
        this.notice(folder)
        return undefined
      }
      this.watcher?.enter(folder, diskPath)
      return readdirSync(diskPath)
    } catch (error) {
      const reason = `the folder cannot be read: ${reasonOf(error)}`
      if (folder === '') this.rootTrouble = { reason, needsChoice: false }
      else this.#set(folder, hasCode(error, 'ENOENT', 'ENOTDIR') ? undefined : unreadable(error))
      return undefined
    }
  }

  #twinsAmong(names: string[]): Set<string> {
    const keyOf = this.trees.rules.ignoresCase ? foldCase : (name: string) => name.normalize('NFC')
    if (new Set(names.map(keyOf)).size === names.length) return new Set()
    const alike = new Multimap()
    for (const name of names) alike.add(keyOf(name), name)
    return new Set(names.filter((name) => alike.get(keyOf(name)).size > 1))
  }

  /** Reads one entry into the tree. Gives true if it has changed. */
  #look(folder: string, name: string): boolean {
    const path = childOf(folder, name.normalize('NFC'))
    if (isReserved(path)) return false
    const entry = this.#read(path, this.diskPath(folder) + sep + name)
    if (entry && name !== baseNameOf(path)) entry.spelling = name
    return this.#set(path, entry)
  }

  #read(path: string, diskPath: string): Local | undefined {
    const { leavesOut } = this.trees.rules
    let stats: Stats | undefined
    try {
      stats = lstatSync(diskPath, { throwIfNoEntry: false })
    } catch (error) {
      return hasCode(error, 'ENOTDIR') || leavesOut(path, true) ? undefined : unreadable(error)
    }
    if (!stats)
      return baseNameOf(path).includes('\ufffd') && !leavesOut(path, true)
        ? this.#readGarbled(path)
        : undefined
    if (leavesOut(path, stats.isDirectory())) return undefined
    if (isGitName(baseNameOf(path))) return blocked('it is a git repository')
    if (stats.isDirectory() && stats.dev !== this.#root?.dev) {
      return {
        ...blocked('another disk is mounted here; leave it out, and sync it by itself'),
        isMount: true,
      }
    }
    if (!(stats.isFile() || stats.isDirectory() || stats.isSymbolicLink())) {
      return blocked('it is not a file, a folder or a link')
    }
    try {
      if (!this.trees.synced.has(path)) normalizeName(childOf(this.context.prefix, path))
    } catch (error) {
      return blocked(reasonOf(error), Buffer.from(diskPath))
    }
    return localOf(stats, diskPath)
  }

  /** Bytes that are not UTF-8 are listed as U+FFFD, under which name nothing is found. */
  #readGarbled(path: string): Local | undefined {
    const folder = this.diskPath(parentOf(path)) + sep
    const name = namesIn(Buffer.from(folder)).find(
      (bytes) => String(bytes).normalize('NFC') === baseNameOf(path),
    )
    return name && blocked('its name is not UTF-8; rename it', Buffer.concat([Buffer.from(folder), name]))
  }

  #set(path: string, entry: Local | undefined): boolean {
    const { trees } = this
    const known = trees.local.get(path)
    const isSame =
      entry &&
      known &&
      looksSame(entry, known) &&
      entry.isPrivate === known.isPrivate &&
      entry.spelling === known.spelling &&
      entry.blocked === known.blocked &&
      entry.hides?.join() === known.hides?.join()
    if (isSame || (!entry && !known)) return false

    if (entry?.kind === 'folder') this.list(path, true)
    else if (known?.kind === 'folder') {
      for (const child of trees.local.childrenOf(path)) this.#set(child, undefined)
      this.watcher?.leave(path)
    }
    const synced = trees.synced.get(path)
    if (entry && synced && !synced.unsure && looksSame(entry, synced)) entry.hash = synced.hash
    trees.setLocal(path, entry)
    this.changeCount++
    if (entry) this.guard.standIns.note(path, entry)
    this.#noteUserChange(path, known, entry)
    return true
  }

  /** In an added folder the user may not have finished, so the path waits before it is planned. */
  #noteUserChange(path: string, before: Local | undefined, now: Local | undefined): void {
    const { trees, queue, isAdded } = this.context
    const synced = trees.synced.get(path)
    if (synced && !now) this.guard.noteLoss(isAdded)
    if (!isAdded || (now?.hash && now.hash === synced?.hash)) return
    const isLoss = synced !== undefined && (!now || (now.size === 0 && synced.size > 0))
    const isGrowing = before && now && hasGrown(before, now)
    const maxMs = isGrowing ? Math.max(GROWTH_WAIT_MS, now.size / GROWTH_BYTES_PER_MS) : undefined
    queue.postpone(path, isLoss ? LOSS_WAIT_MS : QUIET_MS, maxMs)
  }

  #isOpenFolder(path: string): boolean {
    return path === '' || this.trees.local.get(path)?.kind === 'folder'
  }

  #spellingOf(path: string): string {
    return this.trees.local.get(path)?.spelling ?? baseNameOf(path)
  }
}
