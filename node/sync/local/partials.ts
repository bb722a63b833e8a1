import { hash, randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { rm, statfs } from 'node:fs/promises'
import { join } from 'node:path'
import { KEEP_INTERRUPTED_MS } from '../../../protocol/limits.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import { hasCode } from '../../os/files.ts'
import { PartialFile } from '../../os/partial-file.ts'
import { FULL_DISK_BYTES, PROBE_MS } from '../limits.ts'
import type { Trees } from '../plan/trees.ts'
import type { LocalChanges } from './local-changes.ts'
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

/** The unfinished downloads in sync's own folder, one for each path. They are only a saving, so any may be deleted. */
export class Partials {
  /** Those that no download is writing, by file. */
  readonly #idle = new Map<string, Kept>()
  readonly #busy = new Set<string>()
  #listDueMs = 0
  #spaceCheckDueMs = 0

  constructor(
    private readonly root: Root,
    private readonly trees: Trees,
    private readonly changes: Pick<LocalChanges, 'newDraft'>,
  ) {}

  /** Lends the path's partial file, which may be new. If `download` fails, what is in the file stays for the next try. */
  async use<T>(path: string, download: (partial: PartialFile) => Promise<T>): Promise<T> {
    this.#list()
    const file = this.#fileOf(path)
    // What has been written is not read again. So it must not have a name that a backup of an earlier try has too.
    const working = `${file}.${randomBytes(8).toString('hex')}`
    let partial: PartialFile | undefined
    let isDiskFull = false
    this.#idle.delete(file)
    this.#busy.add(file)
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

  /** Frees what is too old, and all on a full disk. If the trees are current, also what no download will come for. */
  async sweep(areTreesCurrent: boolean): Promise<void> {
    this.#list()
    if (this.#idle.size === 0) return
    if (performance.now() >= this.#spaceCheckDueMs) {
      this.#spaceCheckDueMs = performance.now() + PROBE_MS
      if ((await this.#freeBytes()) < FULL_DISK_BYTES) return this.freeAll()
    }
    if (areTreesCurrent) this.#findPaths()
    const spent = [...this.#idle].filter(
      ([, { path, writtenAtMs }]) =>
        Date.now() - writtenAtMs > KEEP_INTERRUPTED_MS ||
        (areTreesCurrent && (path === undefined || !this.#awaitsDownload(path))),
    )
    for (const [file] of spent) await this.#free(file)
  }

  async freeAll(): Promise<void> {
    this.#listDueMs = 0
    this.#list()
    for (const file of [...this.#idle.keys()]) await this.#free(file)
  }

  #awaitsDownload(path: string): boolean {
    const { trees } = this
    if (trees.remote.get(path)?.kind !== 'file') return false
    // A file that has changed on both sides is indexed as an upload, though the store's version comes first.
    const isConflict = trees.index.get('upload').has(path) && !trees.isStoreUnchanged(path)
    return isConflict || trees.index.get('download').has(path)
  }

  #findPaths(): void {
    if ([...this.#idle.values()].every(({ path }) => path !== undefined)) return
    const { index } = this.trees
    for (const path of [...index.get('download'), ...index.get('upload')]) {
      const kept = this.#idle.get(this.#fileOf(path))
      if (kept) kept.path = path
    }
  }

  /** Finds those from before a restart, or from a backup. */
  #list(): void {
    if (performance.now() < this.#listDueMs) return
    this.#listDueMs = performance.now() + LIST_EVERY_MS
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
    // Deleting a large file takes a while, in which a new download may want its name.
    const draft = this.changes.newDraft()
    try {
      fs.renameSync(file, draft)
    } catch {
      // A full disk may have no room for the new name.
      return removeIfPossible(file)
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
  return PartialFile.create(file)
}

function renameIfPossible(from: string, to: string): void {
  try {
    fs.renameSync(from, to)
  } catch {
    // Most often there is none. Otherwise its bytes are fetched again, and the next listing finds it.
  }
}

function removeIfPossible(file: string): void {
  try {
    fs.rmSync(file, { force: true })
  } catch {
    // The next listing finds it again.
  }
}
