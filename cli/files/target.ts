import { randomUUID } from 'node:crypto'
import { closeSync, fchmodSync, fchownSync, fsync, openSync, renameSync, type Stats } from 'node:fs'
import { lstat, open, realpath, rm, stat } from 'node:fs/promises'
import { dirname, join, sep } from 'node:path'
import { promisify } from 'node:util'
import { fillFile } from '../../node/disk/fill-file.ts'
import { flushFolder } from '../../node/durable.ts'
import { hasCode, unlessMissing } from '../../node/home/files.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { explainFileError } from '../errors.ts'
import { writeStdout } from '../output.ts'

type Chunks = AsyncIterable<Uint8Array>

const flush = promisify(fsync)

const NEW_FILE_MODE = 0o666
const PERMISSION_BITS = 0o777
/** These name something that is already open, which a rename would pull from under its owner. */
const OPEN_DESCRIPTOR = /^\/dev\/(stderr|fd\/\d+)$|^\/proc\/(self|\d+)\/fd\/\d+$/

export function isStdout(path: string): boolean {
  return path === '-' || path === '/dev/stdout'
}

/** Writes to a path that the user named. A file is replaced whole; a device or a pipe is written to. */
export async function writeTarget(path: string, chunks: Chunks, signal: AbortSignal): Promise<void> {
  if (isStdout(path)) {
    for await (const chunk of chunks) await orAborted(writeStdout(chunk), signal)
    return
  }
  try {
    const existing = await unlessMissing(stat(path))
    if (existing?.isDirectory() || path.endsWith('/') || path.endsWith(sep)) {
      throw new InvalidInputError(`${quoted(path)} is a folder; name a file to write, or add -r`)
    }
    if (existing && (!existing.isFile() || OPEN_DESCRIPTOR.test(path))) {
      return await orAborted(writeInto(path, chunks), signal)
    }
    if (!existing && (await unlessMissing(lstat(path)))) {
      throw new InvalidInputError(`${quoted(path)} is a link to nothing; remove it, or name another file`)
    }
    const file = existing ? await realpath(path) : path
    await replaceKeepingMode(file, existing, chunks)
    await flushIfPossible(dirname(file))
  } catch (error) {
    throw explainFileError(error, 'write', path)
  }
}

/** Puts the chunks at `path`, whole and flushed, or leaves all as it was. The caller flushes the folder. */
export async function replaceKeepingMode(
  path: string,
  existing: Stats | undefined,
  chunks: Chunks,
): Promise<void> {
  const mode = existing ? existing.mode & PERMISSION_BITS : NEW_FILE_MODE
  const temporary = join(dirname(path), temporaryName())
  // Only what waits for the disk goes through the thread pool: the trip costs more than the other calls do.
  const file = openSync(temporary, 'wx', mode)
  const fill = async () => {
    if (existing) {
      await ifPermitted(() => fchownSync(file, existing.uid, existing.gid))
      // The umask has narrowed the mode that the file was created with.
      await ifPermitted(() => fchmodSync(file, mode))
    }
    await fillFile(file, chunks)
    await flush(file)
  }
  try {
    await fill().finally(() => closeSync(file))
    renameSync(temporary, path)
  } catch (error) {
    await rm(temporary, { force: true })
    throw error
  }
}

/** The user's folder may be one that cannot be read, or lie on a share that cannot flush folders. */
export function flushIfPossible(folder: string): Promise<void> {
  return ifPermitted(() => flushFolder(folder))
}

export function temporaryName(): string {
  return `.rwmesh-${randomUUID()}.tmp`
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

/** Only root may give a file away, and some file systems have no owners or modes. */
async function ifPermitted(change: () => unknown): Promise<void> {
  try {
    await change()
  } catch (error) {
    if (!hasCode(error, 'EPERM', 'EACCES', 'ENOTSUP', 'EINVAL', 'ENOSYS')) throw error
  }
}
