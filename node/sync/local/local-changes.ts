import { randomUUID } from 'node:crypto'
import * as fs from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { quoted } from '../../../protocol/names.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { forEach, ignore } from '../../../protocol/support/waiting.ts'
import { hasCode } from '../../os/files.ts'
import { reasonOf, StaleError } from '../errors.ts'
import type { Local, Synced } from '../plan/entries.ts'
import { ancestorsOf, baseNameOf } from '../plan/names.ts'
import type { Trees } from '../plan/trees.ts'
import type { Intent, Ledger } from '../state/ledger.ts'
import type { DeletionGuard } from './deletion-guard.ts'
import {
  applyMetadata,
  DISPLACED_SUFFIX,
  type Metadata,
  placeNew,
  placeOver,
  renameToFree,
} from './drafts.ts'
import { SYSTEM_LITTER } from './ignore-rules.ts'
import { readAll } from './local-reader.ts'
import type { Root } from './root.ts'
import { hasOwnIdentity, localOf, type Scanner } from './scanner.ts'

const REVIEWS_IN_FLIGHT = 4
const MAY_BE_EMPTIED = 'the folder may have been emptied'

export interface DiskInit {
  root: Root
  guard: DeletionGuard
  ledger: Ledger
  trees: Trees
  scanner: Scanner
  signal: AbortSignal
  /** A free name for this member's content, beside the path. */
  conflictPath(path: string): string
}

/**
 * Every change that sync makes to the user's files. None destroys a file outright: what is replaced or
 * deleted goes into sync's own folder, and is read once more, later, before it goes for good.
 */
export class LocalChanges {
  /** Why a displaced file could not be checked or given back, by where it now is. */
  readonly stuck = new Map<string, string>()
  /** Finished changes whose displaced files await that reading, by draft. */
  readonly #unreviewed = new Map<string, Intent & { sinceMs?: number }>()

  constructor(private readonly init: DiskInit) {}

  get hasUnreviewed(): boolean {
    return this.#unreviewed.size > 0
  }

  newDraft(): string {
    return join(this.init.root.ownFolder, randomUUID())
  }

  /** Throws `StaleError` unless the folder is there, and the path holds what was planned for. */
  expect(path: string, local: Local | undefined): void {
    const { scanner, trees } = this.init
    this.#expectFolder()
    scanner.confirm(path)
    const now = trees.local.get(path)
    if (
      now?.identity !== local?.identity ||
      now?.ctimeMs !== local?.ctimeMs ||
      now?.mtimeMs !== local?.mtimeMs
    ) {
      throw new StaleError()
    }
  }

  /** Runs `change`, which must not wait, once a restart would be able to tell how far it got. */
  async journal(draft: string, intent: Intent, change: () => void): Promise<void> {
    const { ledger, root, signal } = this.init
    const name = draft.slice(root.ownFolder.length + 1)
    ledger.set('intents', name, intent)
    root.noteChange()
    try {
      await ledger.save()
      signal.throwIfAborted()
      change()
      if (intent.displaces === undefined) ledger.set('intents', name, undefined)
      else this.#awaitReview(name, intent, performance.now())
    } catch (error) {
      this.#awaitReview(name, intent)
      throw error
    }
  }

  /** Puts the draft at the path. With `keepsLocal`, what is there becomes a conflict copy. */
  place(draft: string, path: string, local: Local | undefined, hash: string, keepsLocal: boolean): Local {
    const { scanner } = this.init
    this.expect(path, local)
    if (!local) {
      // A new file in an emptied folder would make it look full.
      if (this.init.guard.looksEmptied) throw new StaleError(MAY_BE_EMPTIED)
      this.#expectNotEmptied()
    }
    const target = this.#makeWay(path)
    if (local && keepsLocal) this.#renameAside(path)
    if (local && !keepsLocal) placeOver(draft, target)
    else placeNew(draft, target)
    return scanner.accept(path, hash)
  }

  setMetadata(path: string, local: Local, metadata: Metadata): Local {
    const { scanner } = this.init
    this.expect(path, local)
    const isRight =
      Math.abs(local.mtimeMs - metadata.mtimeMs) < 0.002 && local.executable === metadata.executable
    if (local.kind !== 'file' || isRight) return local
    const access = process.platform === 'win32' ? fs.constants.O_RDWR : fs.constants.O_RDONLY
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
    return this.#makeFolder(path, this.#makeWay(path))
  }

  /** Gives false if something is still inside. */
  removeFolder(path: string, local: Local): boolean {
    const { scanner, trees } = this.init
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
      return false
    }
    this.#removed(path)
    return true
  }

  async removeFile(path: string, local: Local): Promise<void> {
    const draft = this.newDraft()
    await this.#vacate(path, draft, { path, displaces: local.hash }, () => {
      this.expect(path, local)
      fs.renameSync(this.init.scanner.diskPath(path), draft)
      this.#removed(path)
    })
  }

  async move(from: string, to: string, synced: Synced): Promise<void> {
    const { scanner, trees } = this.init
    const local = trees.local.get(from)
    // No version: the file may have been edited as well as renamed.
    const places = { kind: synced.kind, hash: synced.hash, bodyId: synced.bodyId, version: 0 }
    await this.#vacate(from, this.newDraft(), { path: to, places }, () => {
      this.expect(from, local)
      const isRespelling = trees.rivalOf(to) === from
      if (!isRespelling) this.expect(to, undefined)
      const rename = isRespelling ? fs.renameSync : renameToFree
      rename(scanner.diskPath(from), isRespelling ? scanner.diskPath(to) : this.#makeWay(to))
      this.#removed(from)
      trees.agree(to, scanner.accept(to, synced.hash), places)
    })
  }

  setAside(path: string): void {
    this.expect(path, this.init.trees.local.get(path))
    this.#renameAside(path)
    this.#removed(path)
  }

  /** After the first scan: finds out which of the changes under way at the last stop were made. */
  async recover(): Promise<void> {
    const { ledger, root, signal } = this.init
    for (const [name, intent] of [...ledger.rows('intents')]) {
      if (!intent.isOver) await this.#catchUpWith(join(root.ownFolder, name), intent)
      signal.throwIfAborted()
      this.#awaitReview(name, intent)
    }
    // A draft gets its intent once it is complete, so these are unfinished downloads.
    for (const name of fs.readdirSync(root.ownFolder)) {
      const isOrphan = /^[\da-f-]{36}$/.test(name) && !this.#unreviewed.has(name)
      if (isOrphan) await rm(join(root.ownFolder, name), { force: true })
    }
    // The review destroys the proof.
    if (this.hasUnreviewed) await ledger.save()
    await this.review()
  }

  /**
   * Deletes the displaced files that hold only what sync had seen, and gives the others back.
   * `minAgeMs` leaves time for a program that had one open to finish its write.
   */
  async review(minAgeMs = 0): Promise<void> {
    const { ledger, root, signal } = this.init
    const due = [...this.#unreviewed].filter(
      ([, { sinceMs = -Infinity }]) => performance.now() - sinceMs >= minAgeMs,
    )
    for (const [name] of due) this.#unreviewed.delete(name)
    await forEach(due, REVIEWS_IN_FLIGHT, async ([name, intent]) => {
      const draft = join(root.ownFolder, name)
      const place = relative(root.directory, draft)
      try {
        // The draft last: a displaced file without it says that it was placed.
        for (const file of [draft + DISPLACED_SUFFIX, draft]) await this.#review(file, intent)
        if (root.inspect()) throw new StaleError('the folder is away')
        ledger.set('intents', name, undefined)
        this.stuck.delete(place)
      } catch (error) {
        this.#unreviewed.set(name, intent)
        this.stuck.set(
          place,
          `it may hold an edit of ${quoted(intent.path)}, and cannot be put back: ${reasonOf(error)}`,
        )
      }
    })
    signal.throwIfAborted()
  }

  /** Journals a change that takes the file at `path` away. After a kill, that must not pass for the user's deletion. */
  async #vacate(path: string, draft: string, intent: Intent, change: () => void): Promise<void> {
    const { trees } = this.init
    const synced = trees.synced.get(path)
    const detached = synced && extended(synced, { detached: true })
    trees.beforeLocalRemoval(path)
    trees.setSynced(path, detached)
    await this.journal(draft, intent, change).catch((error) => {
      if (trees.synced.get(path) === detached) trees.setSynced(path, synced)
      throw error
    })
  }

  /** A restart must not judge it again, by trees that have moved on. */
  #awaitReview(name: string, intent: Intent, sinceMs?: number): void {
    this.init.ledger.set('intents', name, extended(intent, { isOver: true }))
    this.#unreviewed.set(name, extended(intent, { sinceMs }))
  }

  async #catchUpWith(draft: string, intent: Intent): Promise<void> {
    const { trees, scanner, guard, signal } = this.init
    const { path, places, drafted } = intent
    const [local, synced] = [trees.local.get(path), trees.synced.get(path)]
    if (!places || (synced?.version ?? -1) >= places.version) return
    // Whatever the user has done to it since was done having seen it, unless they have disowned that by a resume.
    if (drafted && !synced?.detached && (await this.#wasPlaced(draft, intent, local))) {
      trees.agree(path, { ...drafted, hash: places.hash, unsure: true }, places)
      if (!local) guard.noteLoss(false)
    } else if (local?.kind === places.kind) {
      const read = await readAll(scanner.diskPath(path), local, signal).catch(ignore)
      if (read && read.local.hash === places.hash) trees.agree(path, read.local, places)
    }
  }

  /**
   * Whether the disk proves that the draft got its name, whatever is there `now`: by the file's identity, or by
   * the one that it displaced. That a draft is gone proves nothing, since a power cut can lose it.
   */
  async #wasPlaced(
    draft: string,
    { drafted, displaces, places }: Intent,
    now: Local | undefined,
  ): Promise<boolean> {
    if (now && now.identity === drafted?.identity && hasOwnIdentity(now)) return true
    for (const file of [draft, draft + DISPLACED_SUFFIX]) {
      const stats = fs.lstatSync(file, { throwIfNoEntry: false })
      if (!stats) continue
      const { local } = (await readAll(file, localOf(stats), this.init.signal).catch(ignore)) ?? {}
      return (
        !!local && local.hash === displaces && local.hash !== places?.hash && local.identity !== now?.identity
      )
    }
    return false
  }

  async #review(file: string, { path, displaces, places }: Intent): Promise<void> {
    const { scanner, signal, trees, conflictPath } = this.init
    const stats = fs.lstatSync(file, { throwIfNoEntry: false })
    if (!stats) return
    const { hash } = (await readAll(file, localOf(stats), signal)).digest
    if (!stats.isDirectory() && (hash === displaces || hash === places?.hash)) return rm(file)

    const isReachable = ancestorsOf(path).every(
      (folder) => (trees.local.get(folder)?.kind ?? 'folder') === 'folder' && !trees.rivalOf(folder),
    )
    const isFree =
      isReachable && !trees.local.get(path) && !trees.rivalOf(path) && !trees.rules.leavesOut(path, false)
    const back = isFree ? path : conflictPath(isReachable ? path : baseNameOf(path))
    this.expect(back, undefined)
    placeNew(file, this.#makeWay(back))
    scanner.accept(back)
  }

  readonly #expectFolder = sharedCheck(() => {
    if (this.init.root.inspect()) throw new StaleError('the folder is away')
  })

  /** The scanner may not know it yet, so one file is asked. */
  readonly #expectNotEmptied = sharedCheck(() => {
    const { scanner, trees } = this.init
    for (const [path, { kind }] of trees.synced) {
      if (
        kind === 'folder' ||
        path.startsWith('.') ||
        trees.local.get(path)?.kind !== kind ||
        trees.local.get(path)?.blocked
      )
        continue
      if (fs.lstatSync(scanner.diskPath(path), { throwIfNoEntry: false })) return
      scanner.list('', true)
      throw new StaleError(MAY_BE_EMPTIED)
    }
  })

  /** Makes the folders above the path, and gives its place on the disk. Call it right after `expect`. */
  #makeWay(path: string): string {
    const { scanner, trees, root } = this.init
    for (const folder of ancestorsOf(path)) {
      const local = trees.local.get(folder)
      if (trees.rivalOf(folder) || (local && local.kind !== 'folder')) throw new StaleError()
      if (!local) this.#makeFolder(folder, scanner.diskPath(folder))
    }
    if (trees.rivalOf(path)) throw new StaleError()
    const target = scanner.diskPath(path)
    root.flushLater(dirname(target))
    return target
  }

  #makeFolder(path: string, diskPath: string): Local {
    try {
      fs.mkdirSync(diskPath)
    } catch (error) {
      throw hasCode(error, 'EEXIST') ? new StaleError('something else is in its place') : error
    }
    this.init.root.flushLater(dirname(diskPath))
    return this.init.scanner.accept(path)
  }

  #renameAside(path: string): void {
    const { scanner, conflictPath } = this.init
    const copy = conflictPath(path)
    this.expect(copy, undefined)
    renameToFree(scanner.diskPath(path), this.#makeWay(copy))
    scanner.accept(copy)
  }

  #removed(path: string): void {
    const { scanner, trees, root } = this.init
    root.flushLater(dirname(scanner.diskPath(path)))
    trees.beforeLocalRemoval(path)
    scanner.release(path)
    trees.setSynced(path, undefined)
  }
}

/** Once the check has passed, the other steps that go on at the same instant are spared it. */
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
