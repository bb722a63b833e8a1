import { lstat, open, realpath, stat } from 'node:fs/promises'
import { basename, dirname, sep } from 'node:path'
import { flushFolder } from '../../node/os/durable.ts'
import { unlessMissing } from '../../node/os/files.ts'
import { whyWindowsRefuses } from '../../node/platform/names.ts'
import { thisSystem } from '../../node/platform/system.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { explainFileError } from '../errors.ts'
import { writeStdout } from '../ui/output.ts'
import { freeOldPartials } from './partials.ts'
import { type Chunks, ifPermitted, type Resumable, replaceFile, type StartDownload } from './replace-file.ts'

/** These name something that is already open, which a rename would pull from under its owner. */
const OPEN_DESCRIPTOR = /^\/dev\/(stderr|fd\/\d+)$|^\/proc\/(self|\d+)\/fd\/\d+$/

export function isStdout(path: string): boolean {
  return path === '-' || path === '/dev/stdout'
}

/**
 * Writes to a path that the user named. A file is replaced whole; a device or a pipe is written to.
 * `start` is called once it is known what an earlier try has left.
 */
export async function downloadToTarget<T extends Chunks>(
  path: string,
  start: StartDownload<T>,
  signal: AbortSignal,
  resumable?: Resumable,
): Promise<T> {
  if (isStdout(path)) {
    const download = await start()
    for await (const chunk of download) await orAborted(writeStdout(chunk), signal)
    return download
  }
  try {
    const target = await fileToReplace(path).catch(async (error) => {
      // If the object is wrong as well, that is the error to report.
      await start()
      throw error
    })
    if (!target) {
      const download = await start()
      await orAborted(writeInto(path, download), signal)
      return download
    }
    const folder = dirname(target.file)
    const freeing = freeOldPartials(folder)
    const download = await replaceFile(target.file, target.existing, start, resumable).finally(() => freeing)
    await flushIfPossible(folder)
    return download
  } catch (error) {
    throw explainFileError(error, 'write', path)
  }
}

/** Undefined for a device or a pipe. */
async function fileToReplace(path: string) {
  const existing = await unlessMissing(stat(path))
  if (existing?.isDirectory() || path.endsWith('/') || path.endsWith(sep)) {
    throw new InvalidInputError(`${quoted(path)} is a folder; name a file to write, or add -r`)
  }
  if (existing && (!existing.isFile() || OPEN_DESCRIPTOR.test(path))) return undefined
  if (!existing && (await unlessMissing(lstat(path)))) {
    throw new InvalidInputError(`${quoted(path)} is a link to nothing; remove it, or name another file`)
  }
  const unfit = !existing && thisSystem.hasWindowsNames && whyWindowsRefuses(basename(path))
  if (unfit) throw new InvalidInputError(`cannot write ${quoted(path)}: ${unfit}`)
  return { file: existing ? await realpath(path) : path, existing }
}

/** The user's folder may be one that cannot be read, or lie on a share that cannot flush folders. */
export function flushIfPossible(folder: string): Promise<void> {
  return ifPermitted(() => flushFolder(folder))
}

async function writeInto(path: string, chunks: Chunks): Promise<void> {
  // A file behind a descriptor is appended to, as its owner would; a device is written from its start.
  const file = await open(path, OPEN_DESCRIPTOR.test(path) ? 'a' : 'w')
  try {
    for await (const chunk of chunks) await file.writeFile(chunk)
  } finally {
    await file.close()
  }
}
