import { lstatSync, statSync } from 'node:fs'
import { chmod, lstat, mkdir, rm, stat, writeFile } from 'node:fs/promises'
import { dirname, join, posix } from 'node:path'
import { hasCode, unlessMissing } from '../../node/os/files.ts'
import { renameWhenFree } from '../../node/platform/held-files.ts'
import { LinkRefusedError, makeLink } from '../../node/platform/links.ts'
import { hasFatNames } from '../../node/platform/names.ts'
import { thisSystem } from '../../node/platform/system.ts'
import { attempt } from '../../node/sync/errors.ts'
import { ancestorsOf, childOf } from '../../node/sync/plan/names.ts'
import type { Download, ObjectInfo } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { explainFileError, FileError } from '../errors.ts'
import { privateFoldersOf, withKeptMetadata } from './kept-metadata.ts'
import { freeOldPartials, temporaryName } from './partials.ts'
import { PathClaims } from './path-claims.ts'
import { ifPermitted, type Resumable, replaceFile, type StartDownload } from './replace-file.ts'
import { flushIfPossible } from './target.ts'

const PRIVATE_FOLDER = 0o700
const OTHERS = 0o077

/** A folder that `get -r` fills. Nothing is written outside it: no link below its root is followed. */
export class TargetTree {
  private readonly folders = new Map<string, Promise<void>>([['.', Promise.resolve()]])
  private readonly changedFolders = new Set<string>()

  private constructor(
    private readonly root: string,
    /** A name must be claimed here before it is written. */
    readonly claims: PathClaims,
    /** Whether a folder is private. With `isFile`, whether a file is, for want of its private folder. */
    private readonly mustClose: (relativeName: string, isFile?: boolean) => boolean,
  ) {}

  /** `objects` are all those under `folder` in the store, which the root stands for. */
  static async open(root: string, folder: string, objects: ObjectInfo[]): Promise<TargetTree> {
    const isPrivate = privateFoldersOf(objects)
    const isRootPrivate = [...ancestorsOf(folder), folder].some(isPrivate)
    try {
      if ((await unlessMissing(stat(root)))?.isDirectory() === false) {
        throw new InvalidInputError(`${quoted(root)} is not a folder; name a folder to fill`)
      }
      const created = await mkdir(root, { recursive: true, mode: isRootPrivate ? PRIVATE_FOLDER : undefined })
      if (created !== undefined) await flushIfPossible(dirname(created))
      else await freeOldPartials(root)
      const windows = thisSystem.hasWindowsNames
      const rules = {
        windows,
        fat: windows || hasFatNames(join(root, temporaryName())),
        ignoresCase: await ignoresCase(root),
      }
      // A root that was there already is the user's to keep open, so what is put into it is closed instead.
      const isExposed = isRootPrivate && ((await stat(root)).mode & OTHERS) !== 0
      const mustClose = (name: string, isFile = false) =>
        (isExposed && !name.includes('/')) || (!isFile && isPrivate(childOf(folder, name)))
      return new TargetTree(root, new PathClaims(rules), mustClose)
    } catch (error) {
      throw explainFileError(error, 'write', root)
    }
  }

  /** Replaces the file with what `start` gives, and gives that back. */
  async write(
    relativeName: string,
    start: StartDownload<Download>,
    resumable?: Resumable,
    isPrivate = this.mustClose(relativeName, true),
  ): Promise<Download> {
    const path = join(this.root, relativeName)
    try {
      await this.ensureFolder(posix.dirname(relativeName))
      const existing = lstatSync(path, { throwIfNoEntry: false })
      if (existing && !existing.isFile()) throw inTheWay(path, existing.isSymbolicLink(), 'a regular file')
      const marked: typeof start = async (reuse) => withKeptMetadata(await start(reuse), { isPrivate })
      const download = await replaceFile(path, existing, marked, resumable)
      this.changedFolders.add(dirname(path))
      return download
    } catch (error) {
      throw explainFileError(error, 'write', path)
    }
  }

  /**
   * Replaces a file or a link. Call it only once all files and folders are written, so that none is ever written
   * through a link from the store, and Windows can be told whether this one leads to a folder.
   */
  async addLink(relativeName: string, target: Uint8Array): Promise<void> {
    const path = join(this.root, relativeName)
    const temporary = join(dirname(path), temporaryName())
    try {
      await this.ensureFolder(posix.dirname(relativeName))
      const existing = lstatSync(path, { throwIfNoEntry: false })
      if (existing && !existing.isFile() && !existing.isSymbolicLink())
        throw inTheWay(path, false, 'a file or a link')
      const text = Buffer.from(target)
      // Only a relative target is looked at. On Windows, a look at another could reach out to a file server.
      const isNear = thisSystem.hasWindowsLinks && !/^[\\/]|:/.test(String(text))
      const isToFolder = isNear && attempt(() => statSync(join(dirname(path), String(text))).isDirectory())
      makeLink(text, temporary, isToFolder === true)
      await renameWhenFree(temporary, path).finally(() => rm(temporary, { force: true }))
      this.changedFolders.add(dirname(path))
    } catch (error) {
      if (error instanceof LinkRefusedError)
        throw new FileError(`cannot make the link ${quoted(path)}: ${error.message}`)
      throw explainFileError(error, 'write', path)
    }
  }

  addFolder(relativeName: string): Promise<void> {
    return this.ensureFolder(relativeName).catch((error) => {
      throw explainFileError(error, 'write', join(this.root, relativeName))
    })
  }

  /** Flushes each changed folder once, which costs far less than a flush after every file. */
  async flush(): Promise<void> {
    for (const folder of this.changedFolders) await flushIfPossible(folder)
  }

  private ensureFolder(relativeName: string): Promise<void> {
    const ready = this.folders.get(relativeName) ?? this.makeFolder(relativeName)
    this.folders.set(relativeName, ready)
    return ready
  }

  private async makeFolder(relativeName: string): Promise<void> {
    await this.ensureFolder(posix.dirname(relativeName))
    const path = join(this.root, relativeName)
    const isPrivate = this.mustClose(relativeName)
    try {
      await mkdir(path, isPrivate ? PRIVATE_FOLDER : undefined)
      this.changedFolders.add(dirname(path))
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error
      const existing = await lstat(path)
      if (!existing.isDirectory()) throw inTheWay(path, existing.isSymbolicLink(), 'a folder')
      if (isPrivate) await ifPermitted(() => chmod(path, existing.mode & 0o7777 & ~OTHERS))
      await freeOldPartials(path)
    }
  }
}

function inTheWay(path: string, isLink: boolean, wanted: string): FileError {
  return new FileError(`${quoted(path)} is ${isLink ? 'a symbolic link' : `not ${wanted}`}; move it away`)
}

/** Asks the disk itself, since any system can mount either kind. */
async function ignoresCase(folder: string): Promise<boolean> {
  const probe = temporaryName()
  await writeFile(join(folder, probe), '', { flag: 'wx' })
  try {
    return (await unlessMissing(lstat(join(folder, probe.toUpperCase())))) !== undefined
  } finally {
    await rm(join(folder, probe))
  }
}
