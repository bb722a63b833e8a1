import { hash } from 'node:crypto'
import * as fs from 'node:fs'
import { rm, statfs } from 'node:fs/promises'
import { join } from 'node:path'
import { KEEP_INTERRUPTED_MS } from '../../../protocol/limits.ts'
import { randomBytes } from '../../../protocol/support/ids.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import { hasCode } from '../../os/files.ts'
import { PartialFile } from '../../os/partial-file.ts'
import type { FolderContext } from '../context.ts'
import { attempt } from '../errors.ts'
import { FULL_DISK_BYTES, PROBE_MS } from '../limits.ts'
import { idOf } from '../plan/vectors.ts'
import { DRAFT_MODE } from './drafts.ts'
import type { Root } from './root.ts'

/** While a download fills the file, its name ends in a random suffix. */
const NAME = /^([\da-f]{32}\.part)(\.[\da-f]{16})?$/
/** A backup that is put back may bring files along at any time. */
const LIST_EVERY_MS = 60_000

interface Kept {
  size: number
  writtenAtMs: number
  /** Absent for one from before a restart, until the trees have been searched for it. */
  path?: string
}

/** The unfinished downloads in sync's own folder, one for each path. They only save time, so any may be deleted. */
export class Partials {
  /** Those that no download is writing, by file. */
  readonly #idle = new Map<string, Kept>()
  readonly #busy = new Set<string>()
  /** By file, for an edit that only neighbours had: the id of the edit that the path held then. */
  readonly #offeredOver = new Map<string, string>()
  #listDueMs = 0
  #spaceCheckDueMs = 0

  constructor(
    private readonly context: FolderContext,
    private readonly root: Root,
  ) {}

  /** Lends the path's partial file, which may be new. If `download` fails, what is in the file stays for the next try. */
  async use<T>(path: string, download: (partial: PartialFile) => Promise<T>): Promise<T> {
    this.#list()
    const file = this.#fileOf(path)
    // Sync does not check again what it has written, so a restored backup of an earlier try must not land on this name.
    const working = `${file}.${randomBytes(this.context.random, 8).toString('hex')}`
    let partial: PartialFile | undefined
    let isDiskFull = false
    this.#idle.delete(file)
    this.#busy.add(file)
    if (this.context.trees.remote.get(path)?.edit.version === undefined)
      this.#offeredOver.set(file, this.#heldAt(path))
    else this.#offeredOver.delete(file)
    try {
      renameIfPossible(file, working)
      partial = openOwn(working)
      return await download(partial)
    } catch (error) {
      isDiskFull = hasCode(error, 'ENOSPC', 'EDQUOT')
      throw error
    } finally {
      await partial?.close().catch(ignore)
      renameIfPossible(working, file)
      this.#busy.delete(file)
      this.#note(file, path)
      if (!this.#idle.has(file)) this.#offeredOver.delete(file)
      if (isDiskFull) await this.freeAll()
      else if (this.#idle.get(file)?.size === 0) await this.#free(file)
    }
  }

  /** Throws unless the rest of a file of `size` fits on the disk. Other partials give way if that makes it fit. */
  async makeRoom(path: string, size: number): Promise<void> {
    this.#list()
    const own = this.#fileOf(path)
    const freeBytes = await this.#freeBytes()
    const lackedBytes = size - (this.#idle.get(own)?.size ?? 0) - freeBytes
    if (lackedBytes <= 0) return
    const others = [...this.#idle].filter(([file]) => file !== own)
    if (others.reduce((sum, [, kept]) => sum + kept.size, 0) < lackedBytes) {
      await this.#free(own)
      throw new Error('no space left on device')
    }
    for (const [file] of others) await this.#free(file)
  }

  /** Deletes the files that are too old, or all on a full disk. With current trees, also those that no download needs. */
  async sweep(areTreesCurrent: boolean): Promise<void> {
    this.#list()
    if (this.#idle.size === 0) return
    if (this.context.clock.elapsed() >= this.#spaceCheckDueMs) {
      this.#spaceCheckDueMs = this.context.clock.elapsed() + PROBE_MS
      if ((await this.#freeBytes()) < FULL_DISK_BYTES) return this.freeAll()
    }
    if (areTreesCurrent) this.#findPaths()
    const oldestMs = this.context.clock.now() - KEEP_INTERRUPTED_MS
    const isUseless = ({ path }: Kept) =>
      areTreesCurrent && (path === undefined || !this.#awaitsDownload(path))
    const spent = [...this.#idle].filter(([, kept]) => kept.writtenAtMs < oldestMs || isUseless(kept))
    for (const [file] of spent) await this.#free(file)
  }

  async freeAll(): Promise<void> {
    this.#listDueMs = 0
    this.#list()
    for (const file of [...this.#idle.keys()]) await this.#free(file)
  }

  #heldAt(path: string): string {
    const held = this.context.trees.replica.held.get(path)
    return held ? idOf(held) : ''
  }

  #awaitsDownload(path: string): boolean {
    const { trees } = this.context
    // An offer ends when its holder leaves, and comes back with it.
    const offeredOver = this.#offeredOver.get(this.#fileOf(path))
    if (offeredOver === this.#heldAt(path) && !trees.leavesAlone(path, false)) return true
    if (trees.remote.get(path)?.kind !== 'file') return false
    // A file that has changed on both sides is indexed as an upload, but sync first downloads the store's version.
    const isConflict = trees.byStatus.get('upload').has(path) && !trees.isRemoteUnchanged(path)
    return isConflict || trees.byStatus.get('download').has(path)
  }

  #findPaths(): void {
    if ([...this.#idle.values()].every(({ path }) => path !== undefined)) return
    const { byStatus } = this.context.trees
    for (const path of [...byStatus.get('download'), ...byStatus.get('upload')]) {
      const kept = this.#idle.get(this.#fileOf(path))
      if (kept) kept.path = path
    }
  }

  /** Finds the partial files that an earlier run left, or that came with a backup. */
  #list(): void {
    if (this.context.clock.elapsed() < this.#listDueMs) return
    this.#listDueMs = this.context.clock.elapsed() + LIST_EVERY_MS
    try {
      for (const name of fs.readdirSync(this.root.ownFolder)) {
        const [, idleName, suffix] = NAME.exec(name) ?? []
        const file = idleName && join(this.root.ownFolder, idleName)
        if (!file || this.#busy.has(file)) continue
        if (suffix) renameIfPossible(file + suffix, file)
        this.#note(file, this.#idle.get(file)?.path)
      }
    } catch {
      // The folder is away, and is listed when it is back.
      this.#listDueMs = 0
    }
  }

  #note(file: string, path?: string): void {
    try {
      const { size, mtimeMs } = fs.lstatSync(file)
      this.#idle.set(file, { size, writtenAtMs: mtimeMs, path })
    } catch (error) {
      // Either it has become a draft, or the folder has gone away with it.
      if (!hasCode(error, 'ENOENT') || !fs.existsSync(this.root.ownFolder)) this.#listDueMs = 0
    }
  }

  async #free(file: string): Promise<void> {
    if (!this.#idle.delete(file)) return
    this.#offeredOver.delete(file)
    // Deleting a large file takes a while, in which a new download may want its name.
    const draft = this.root.newDraft(this.context.random)
    try {
      fs.renameSync(file, draft)
    } catch {
      // A full disk may have no room for the new name. If this fails too, the next listing finds the file again.
      return attempt(() => fs.rmSync(file, { force: true }))
    }
    await rm(draft, { force: true }).catch(ignore)
  }

  /** Infinity on a disk that does not tell. */
  async #freeBytes(): Promise<number> {
    const space = await statfs(this.root.directory).catch(ignore)
    return space?.blocks ? space.bavail * space.bsize : Infinity
  }

  #fileOf(path: string): string {
    return join(this.root.ownFolder, `${hash('sha256', path).slice(0, 32)}.part`)
  }
}

/** Never writes through a link: a backup tool may have made a hard one to its copy. */
function openOwn(file: string): PartialFile {
  const stats = fs.lstatSync(file, { throwIfNoEntry: false })
  try {
    if (stats?.isFile() && stats.nlink === 1)
      return new PartialFile(file, fs.openSync(file, fs.constants.O_RDWR | fs.constants.O_NOFOLLOW))
  } catch (error) {
    if (!hasCode(error, 'EACCES', 'EPERM')) throw error
  }
  if (stats) fs.rmSync(file, { recursive: true })
  return PartialFile.create(file, DRAFT_MODE)
}

/** Most often there is no such file. After any other failure its bytes are fetched again, and the next listing finds it. */
function renameIfPossible(from: string, to: string): void {
  attempt(() => fs.renameSync(from, to))
}
