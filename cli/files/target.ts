import { randomBytes } from 'node:crypto'
import type { Stats } from 'node:fs'
import { type FileHandle, lstat, open, realpath, rename, rm, stat } from 'node:fs/promises'
import { dirname, join, sep } from 'node:path'
import { flushFolder } from '../../node/durable.ts'
import { hasCode, unlessMissing } from '../../node/home/files.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { explainFileError } from '../errors.ts'
import { writeStdout } from '../output.ts'

type Chunks = AsyncIterable<Uint8Array>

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
  const file = await open(temporary, 'wx', mode)
  const fill = async () => {
    if (existing) {
      await ifPermitted(file.chown(existing.uid, existing.gid))
      // The umask has narrowed the mode that the file was created with.
      await ifPermitted(file.chmod(mode))
    }
    await writeAll(file, chunks)
    await file.sync()
  }
  try {
    await fill().finally(() => file.close())
    await rename(temporary, path)
  } catch (error) {
    await rm(temporary, { force: true })
    throw error
  }
}

/** The user's folder may be one that cannot be read, or lie on a share that cannot flush folders. */
export function flushIfPossible(folder: string): Promise<void> {
  return ifPermitted(flushFolder(folder))
}

export function temporaryName(): string {
  return `.rwmesh-${randomBytes(8).toString('hex')}.tmp`
}

async function writeInto(path: string, chunks: Chunks): Promise<void> {
  // A file behind a descriptor is appended to, as its owner would; a device is written from its start.
  const file = await open(path, OPEN_DESCRIPTOR.test(path) ? 'a' : 'w')
  await writeAll(file, chunks).finally(() => file.close())
}

async function writeAll(file: FileHandle, chunks: Chunks): Promise<void> {
  for await (const chunk of chunks) await file.writeFile(chunk)
}

/** Only root may give a file away, and some file systems have no owners or modes. */
async function ifPermitted(change: Promise<void>): Promise<void> {
  try {
    await change
  } catch (error) {
    if (!hasCode(error, 'EPERM', 'EACCES', 'ENOTSUP', 'EINVAL', 'ENOSYS')) throw error
  }
}
