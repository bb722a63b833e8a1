import * as fs from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { conflictPath } from '../../../protocol/conflict-names.ts'
import { quoted } from '../../../protocol/names.ts'
import { defined } from '../../../protocol/support/defined.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { forEach, sleep } from '../../../protocol/support/waiting.ts'
import { hasCode } from '../../os/files.ts'
import { retryWhileHeld } from '../../platform/held-files.ts'
import type { FolderContext } from '../context.ts'
import { reasonOf, StaleError } from '../errors.ts'
import { hasGrown, type Local, type Remote, type Synced } from '../plan/entries.ts'
import { ancestorsOf, baseNameOf } from '../plan/names.ts'
import { SYSTEM_LITTER } from '../rules/defaults.ts'
import type { Aside, Intent } from '../state/ledger.ts'
import type { DeletionGuard } from './deletion-guard.ts'
import * as drafts from './drafts.ts'
import { applyMetadata, type Metadata } from './file-metadata.ts'
import { localOf } from './local-entries.ts'
import { readAll } from './local-reader.ts'
import { type Modes, pairFolders } from './modes.ts'
import { recoverIntent } from './recovery.ts'
import type { Root } from './root.ts'
import type { Scanner } from './scanner.ts'

const REVIEWS_IN_FLIGHT = 4
const MAY_BE_EMPTIED = 'the folder may have been emptied'

export interface LocalContext extends FolderContext {
  root: Root
  guard: DeletionGuard
  scanner: Scanner
  modes: Modes
}

/**
 * Every change that sync makes to the user's files. None destroys a file outright: what is replaced or
 * deleted goes into sync's own folder, and a later review reads it once more before it goes for good.
 */
export class LocalChanges {
  /** Why a displaced file could not be checked or given back, by where it now is. */
  readonly stuck = new Map<string, string>()
  /** Finished changes whose displaced files await their review, by the name of the draft. */
  readonly #unreviewed = new Map<string, Intent & { sinceMs?: number }>()

  constructor(private readonly context: LocalContext) {}

  get hasUnreviewed(): boolean {
    return this.#unreviewed.size > 0
  }

  /** A free name beside `path`, for a content that is no edit yet, and that only this member has. */
  conflictPath(path: string): string {
    const { trees, prefix } = this.context
    const { version = 0, count = version } = trees.remote.get(path)?.edit ?? {}
    const naming = { author: trees.author, version: version || count, prefix }
    return conflictPath(path, naming, (each) => trees.isTaken(each))
  }

  /** Where the file at `path` goes as a conflict copy. */
  planAside(path: string): Aside {
    const loser = this.context.trees.copies.loserAt(path)
    return {
      copy: loser ? this.context.trees.copies.pathOf(path, loser) : this.conflictPath(path),
      loser,
    }
  }

  /** Throws `StaleError` unless the folder is there, and the path holds what was planned for. */
  expect(path: string, local: Local | undefined): void {
    const { scanner, trees } = this.context
    this.#expectFolder()
    scanner.confirm(path)
    const now = trees.local.get(path)
    const marks = ['identity', 'ctimeMs', 'mtimeMs'] as const
    if (marks.some((mark) => now?.[mark] !== local?.[mark])) throw new StaleError()
  }

  /** Like `expect`, but the file may have grown since. */
  expectOrGrown(path: string, local: Local): void {
    try {
      this.expect(path, local)
    } catch (error) {
      const now = this.context.trees.local.get(path)
      if (!(error instanceof StaleError && now && hasGrown(local, now))) throw error
    }
  }

  /** Saves the intent, so that a restart can tell how far the change got, and then runs `change`, which is synchronous. */
  async journal(draft: string, given: Intent, change: () => void): Promise<void> {
    const { ledger, root, trees, clock, system, signal } = this.context
    const intent = trees.privacy.isInPrivateFolder(given.path) ? { ...given, isInPrivateFolder: true } : given
    const name = draft.slice(root.ownFolder.length + 1)
    ledger.set('intents', name, intent)
    root.noteChange()
    const tryChange = () => {
      signal.throwIfAborted()
      change()
      if (intent.displaces === undefined) ledger.set('intents', name, undefined)
      else this.#awaitReview(name, intent, clock.elapsed())
    }
    try {
      await ledger.save()
      await retryWhileHeld(tryChange, system, (ms) => sleep(clock, ms, signal))
    } catch (error) {
      this.#awaitReview(name, intent)
      throw error
    }
  }

  /** Puts the draft at the path. With `aside`, what is there becomes a conflict copy. */
  place(draft: string, path: string, local: Local | undefined, hash: string, aside?: Aside): Local {
    const { scanner } = this.context
    this.expect(path, local)
    if (!local) {
      // A new file in an emptied folder would make it look full.
      if (this.context.guard.looksEmptied) throw new StaleError(MAY_BE_EMPTIED)
      this.#expectNotEmptied()
    }
    const target = this.#makeWay(path)
    if (local && aside) this.#renameAside(path, aside)
    if (local && !aside) drafts.placeOver(draft, target, this.context.system)
    else drafts.placeNew(draft, target)
    scanner.accept(path, hash)
    this.context.modes.settle(path)
    return defined(this.context.trees.local.get(path))
  }

  setMetadata(path: string, local: Local, metadata: Metadata): Local {
    const { scanner, trees, system } = this.context
    this.expect(path, local)
    const hasTime = Math.abs(local.mtimeMs - metadata.mtimeMs) < 0.002
    const hasBit = !trees.rules.modes || local.executable === metadata.executable
    if (local.kind !== 'file' || (hasTime && hasBit)) return local
    // On Windows a read-only file keeps its own time.
    if (system.needsWriteAccess && !(fs.lstatSync(scanner.diskPath(path)).mode & 0o200)) return local
    const access = system.needsWriteAccess ? fs.constants.O_RDWR : fs.constants.O_RDONLY
    const descriptor = fs.openSync(scanner.diskPath(path), access | fs.constants.O_NOFOLLOW)
    try {
      applyMetadata(descriptor, metadata)
    } finally {
      fs.closeSync(descriptor)
    }
    return scanner.accept(path, local.hash)
  }

  makeFolder(path: string): Local {
    this.expect(path, undefined)
    this.#makeWay(path)
    this.#makeFolder(path)
    return defined(this.context.trees.local.get(path))
  }

  /** If something is still inside, it marks the folder as occupied instead. */
  removeFolder(path: string, local: Local): void {
    const { scanner, trees } = this.context
    this.expect(path, local)
    const folder = scanner.diskPath(path)
    try {
      const names = fs.readdirSync(folder)
      const isLitter = (name: string) =>
        SYSTEM_LITTER.includes(name) && trees.rules.leavesOut(`${path}/${name}`, false)
      if (names.every(isLitter)) for (const name of names) fs.unlinkSync(join(folder, name))
      fs.rmdirSync(folder)
    } catch (error) {
      if (!hasCode(error, 'ENOTEMPTY', 'EEXIST')) throw error
      trees.setLocal(path, { ...local, occupied: true })
      scanner.list(path, false)
      return
    }
    this.#removed(path)
  }

  async removeFile(path: string, local: Local): Promise<void> {
    const { replica } = this.context.trees
    const deletion = replica.deletionAt(path)
    // First, so that a kill does not bring the file back.
    if (deletion) replica.take(path, deletion)
    await this.#vacate(path, { path, displaces: local.hash }, (draft) => {
      this.expect(path, local)
      fs.renameSync(this.context.scanner.diskPath(path), draft)
      this.#removed(path)
    })
  }

  async move(from: string, to: string, synced: Synced, remote: Remote): Promise<void> {
    const { scanner, trees } = this.context
    const local = trees.local.get(from)
    const [{ kind, hash }, { version, bodyId, edit }] = [synced, remote]
    // Its time or its executable bit may have changed too.
    const places = { kind, hash, version, bodyId, edit, isBehind: true }
    // Its offer may be gone by the time that the file is.
    const deletion = trees.replica.deletionAt(from)
    await this.#vacate(from, { path: to, places, ends: deletion && { path: from, deletion } }, () => {
      this.expect(from, local)
      const isRespelling = trees.rivalOf(to) === from
      if (!isRespelling) this.expect(to, undefined)
      const rename = isRespelling ? fs.renameSync : drafts.renameToFree
      rename(scanner.diskPath(from), isRespelling ? scanner.diskPath(to) : this.#makeWay(to, from))
      trees.setPrivacy(to, trees.privacy.notes.get(from))
      if (deletion) trees.replica.take(from, deletion)
      this.#removed(from)
      trees.agree(to, scanner.accept(to, synced.hash), places)
    })
  }

  /** Makes way for a folder. */
  async setAside(path: string): Promise<void> {
    const { trees } = this.context
    const [local, aside] = [trees.local.get(path), this.planAside(path)]
    if (local && aside.loser && trees.copies.isMade(path)) {
      trees.copies.noteMadeWay(path, aside.copy)
      return this.removeFile(path, local)
    }
    this.expect(path, local)
    this.#renameAside(path, aside)
    trees.copies.noteMadeWay(path, aside.copy)
    this.#removed(path)
  }

  /** After the first scan: finds out which of the changes under way at the last stop were made. */
  async recover(): Promise<void> {
    const { ledger, root, signal } = this.context
    for (const [name, intent] of [...ledger.rows('intents')]) {
      if (!intent.isOver) await recoverIntent(this.context, join(root.ownFolder, name), intent)
      signal.throwIfAborted()
      this.#awaitReview(name, intent)
    }
    // A draft gets its intent once it is complete, so these are unfinished downloads.
    for (const name of fs.readdirSync(root.ownFolder)) {
      const isOrphan = /^[\da-f-]{36}$/.test(name) && !this.#unreviewed.has(name)
      if (isOrphan) await rm(join(root.ownFolder, name), { force: true })
    }
    // The review deletes the displaced files, which are the evidence for what was just found out.
    if (this.hasUnreviewed) await ledger.save()
    await this.review()
  }

  /**
   * Deletes the displaced files that hold only what sync had seen, and gives the others back.
   * `minAgeMs` leaves time for a program that had one open to finish its write.
   */
  async review(minAgeMs = 0): Promise<void> {
    const { ledger, root, signal } = this.context
    const latestMs = this.context.clock.elapsed() - minAgeMs
    const due = [...this.#unreviewed].filter(([, { sinceMs = -Infinity }]) => sinceMs <= latestMs)
    for (const [name] of due) this.#unreviewed.delete(name)
    await forEach(due, REVIEWS_IN_FLIGHT, async ([name, intent]) => {
      const draft = join(root.ownFolder, name)
      const draftPath = relative(root.directory, draft)
      try {
        // The draft goes last. After a crash, a displaced file without its draft would mean that the draft was placed.
        for (const file of [draft + drafts.DISPLACED_SUFFIX, draft]) await this.#review(file, intent)
        if (root.inspect()) throw new StaleError('the folder is away')
        ledger.set('intents', name, undefined)
        this.stuck.delete(draftPath)
      } catch (error) {
        this.#unreviewed.set(name, intent)
        const reason = `it may hold an edit of ${quoted(intent.path)}, and cannot be put back`
        this.stuck.set(draftPath, `${reason}: ${reasonOf(error)}`)
      }
    })
    signal.throwIfAborted()
  }

  /** Journals a change that takes the file at `path` away. */
  async #vacate(path: string, intent: Intent, change: (draft: string) => void): Promise<void> {
    const draft = this.context.root.newDraft(this.context.random)
    const undo = this.context.trees.detach(path)
    await this.journal(draft, intent, () => change(draft)).catch((error) => {
      undo()
      throw error
    })
  }

  #readAll(diskPath: string, local: Local) {
    return readAll(diskPath, local, this.context, this.context.signal)
  }

  /** Marks the intent as over, so that a restart does not judge it again against trees that have changed since. */
  #awaitReview(name: string, intent: Intent, sinceMs?: number): void {
    this.context.ledger.set('intents', name, extended(intent, { isOver: true }))
    this.#unreviewed.set(name, extended(intent, { sinceMs }))
  }

  async #review(
    file: string,
    { path, displaces, places, drafted, isInPrivateFolder }: Intent,
  ): Promise<void> {
    const { scanner, trees } = this.context
    const stats = fs.lstatSync(file, { throwIfNoEntry: false })
    if (!stats) return
    // A kill has left the draft as a second name of the file that it became.
    if (stats.nlink > 1 && localOf(stats, file).identity === drafted?.identity) return rm(file)
    const { hash } = (await this.#readAll(file, localOf(stats, file))).digest
    if (!stats.isDirectory() && (hash === displaces || hash === places?.hash)) return rm(file)

    const isReachable = ancestorsOf(path).every(
      (folder) => (trees.local.get(folder)?.kind ?? 'folder') === 'folder' && !trees.rivalOf(folder),
    )
    const isFree =
      isReachable && !trees.local.get(path) && !trees.rivalOf(path) && !trees.rules.leavesOut(path, false)
    const back = isFree ? path : this.conflictPath(isReachable ? path : baseNameOf(path))
    this.expect(back, undefined)
    const target = this.#makeWay(back)
    if (isInPrivateFolder && stats.isFile() && !trees.privacy.isInPrivateFolder(back))
      fs.chmodSync(file, stats.mode & 0o700)
    drafts.placeNew(file, target)
    scanner.accept(back)
  }

  readonly #expectFolder = sharedCheck(() => {
    if (this.context.root.inspect()) throw new StaleError('the folder is away')
  })

  /** The scanner may not know yet that the folder was emptied, so this checks that one synced file is still there. */
  readonly #expectNotEmptied = sharedCheck(() => {
    const { scanner, trees } = this.context
    for (const [path, { kind }] of trees.synced) {
      const local = trees.local.get(path)
      if (kind === 'folder' || path.startsWith('.') || local?.kind !== kind || local.blocked) continue
      if (fs.lstatSync(scanner.diskPath(path), { throwIfNoEntry: false })) return
      scanner.list('', true)
      throw new StaleError(MAY_BE_EMPTIED)
    }
  })

  /** Makes the folders above the path, and gives its full path. Call it right after `expect`. `from` is a renamed file's old path. */
  #makeWay(path: string, from = ''): string {
    const { scanner, trees, root, modes } = this.context
    for (const [folder, origin] of pairFolders(path, from).reverse()) {
      const local = trees.local.get(folder)
      if (trees.rivalOf(folder) || (local && local.kind !== 'folder')) throw new StaleError()
      if (local) modes.settle(folder)
      else this.#makeFolder(folder, origin)
    }
    if (trees.rivalOf(path)) throw new StaleError()
    const target = scanner.diskPath(path)
    root.flushLater(dirname(target))
    return target
  }

  #makeFolder(path: string, origin?: string): void {
    const { modes, root, scanner } = this.context
    try {
      modes.makeFolder(path, origin)
    } catch (error) {
      throw hasCode(error, 'EEXIST') ? new StaleError('something else is in its place') : error
    }
    root.flushLater(dirname(scanner.diskPath(path)))
  }

  #renameAside(path: string, { copy, loser }: Aside): void {
    const { scanner, trees } = this.context
    // Another member's copy of the same edit may have come, or been deleted, since the step was planned.
    if (loser && trees.copies.isMade(path)) throw new StaleError()
    this.expect(copy, undefined)
    drafts.renameToFree(scanner.diskPath(path), this.#makeWay(copy))
    const local = scanner.accept(copy, loser?.entry?.hash)
    if (loser) trees.copies.noteMade(path, copy, local, loser)
  }

  #removed(path: string): void {
    const { scanner, trees, root } = this.context
    root.flushLater(dirname(scanner.diskPath(path)))
    trees.beforeLocalRemoval(path)
    scanner.release(path)
    trees.setSynced(path, undefined)
  }
}

/** Once the check has passed, other steps skip it until the next microtask, so a burst of steps pays for it once. */
function sharedCheck(check: () => void): () => void {
  let hasJustPassed = false
  return () => {
    if (hasJustPassed) return
    check()
    hasJustPassed = true
    queueMicrotask(() => {
      hasJustPassed = false
    })
  }
}
