import { lstatSync } from 'node:fs'
import { lstat, mkdir, rm, stat, writeFile } from 'node:fs/promises'
import { dirname, join, posix } from 'node:path'
import { hasCode, unlessMissing } from '../../node/os/files.ts'
import { thisSystem } from '../../node/platform/system.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { explainFileError, FileError } from '../errors.ts'
import { freeOldPartials, temporaryName } from './partials.ts'
import { PathClaims } from './path-claims.ts'
import { type Chunks, type Resumable, replaceFile, type StartDownload } from './replace-file.ts'
import { flushIfPossible } from './target.ts'

/** A folder that `get -r` fills. Nothing is written outside it: no link below its root is followed. */
export class TargetTree {
  private readonly folders = new Map<string, Promise<void>>([['.', Promise.resolve()]])
  private readonly changedFolders = new Set<string>()

  private constructor(
    private readonly root: string,
    /** A name must be claimed here before it is written. */
    readonly claims: PathClaims,
  ) {}

  static async open(root: string): Promise<TargetTree> {
    try {
      if ((await unlessMissing(stat(root)))?.isDirectory() === false) {
        throw new InvalidInputError(`${quoted(root)} is not a folder; name a folder to fill`)
      }
      const created = await mkdir(root, { recursive: true })
      if (created !== undefined) await flushIfPossible(dirname(created))
      else await freeOldPartials(root)
      const rules = { windows: thisSystem.hasWindowsNames, ignoresCase: await ignoresCase(root) }
      return new TargetTree(root, new PathClaims(rules))
    } catch (error) {
      throw explainFileError(error, 'write', root)
    }
  }

  /** Replaces the file with what `start` gives, and gives that back. */
  async write<T extends Chunks>(
    relativeName: string,
    start: StartDownload<T>,
    resumable?: Resumable,
  ): Promise<T> {
    const path = join(this.root, relativeName)
    try {
      await this.ensureFolder(posix.dirname(relativeName))
      const existing = lstatSync(path, { throwIfNoEntry: false })
      if (existing && !existing.isFile()) throw inTheWay(path, existing.isSymbolicLink(), 'a regular file')
      const download = await replaceFile(path, existing, start, resumable)
      this.changedFolders.add(dirname(path))
      return download
    } catch (error) {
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
    try {
      await mkdir(path)
      this.changedFolders.add(dirname(path))
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error
      const existing = await lstat(path)
      if (!existing.isDirectory()) throw inTheWay(path, existing.isSymbolicLink(), 'a folder')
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
