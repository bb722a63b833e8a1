import * as fs from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { hasCode } from '../../node/os/files.ts'
import { type LocalBytes, MIN_RESUMABLE_BYTES, offerOf, PartialFile } from '../../node/os/partial-file.ts'
import { mayBeHeld, retryWhileHeld } from '../../node/platform/held-files.ts'
import { applyMetadata } from '../../node/sync/local/file-metadata.ts'
import type { GetOptions } from '../../protocol/api.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import type { KeptMetadata } from './kept-metadata.ts'
import { createPartial, hasItsName, partialPathOf, reopenPartial, temporaryName } from './partials.ts'

const flush = promisify(fs.fsync)

const NEW_FILE_MODE = 0o666
const PRIVATE_MODE = 0o600
const PERMISSION_BITS = 0o777
const OWNER_BITS = 0o700
const COPY_BYTES = 2 ** 20
/** After one of these, the same command would only fail again. */
const FINAL_ERRORS = ['NotFoundError', 'DamagedError', 'InvalidInputError']

export interface KeptPart {
  path: string
  size: number
}

/** Content, the size of the object that it is from, and what the file is to get besides. */
export type Chunks = AsyncIterable<Uint8Array> & { size?: number; kept?: KeptMetadata }

export type StartDownload<T extends Chunks> = (reuse?: GetOptions['reuse']) => Promise<T>

/** What a download is of, so that a later try of the same can go on with it. */
export interface Resumable extends Pick<GetOptions, 'offset' | 'length' | 'version'> {
  name: string
  /**
   * The object's size in a listing. For a small object, no partial file is looked for. A target of this size may have
   * been completed by an interrupted run, so its bytes are offered for reuse.
   */
  listedSize?: number
  /** The download has failed, and what had arrived waits for the next try. */
  onKept(part: KeptPart): void
}

/** How many bytes a get of this range gives, from an object of `size`. */
export function lengthOf({ offset = 0, length = Infinity }: GetOptions, size: number): number {
  return Math.max(0, Math.min(length, size - offset))
}

/** Puts the download at `path`, whole and flushed, or leaves that file as it was. The caller flushes the folder. */
export async function replaceFile<T extends Chunks>(
  path: string,
  existing: fs.Stats | undefined,
  start: StartDownload<T>,
  resumable?: Resumable,
): Promise<T> {
  const { name, version, offset = 0, length, listedSize = Infinity } = resumable ?? {}
  const mayBeLarge = resumable && listedSize >= MIN_RESUMABLE_BYTES
  const partialPath = mayBeLarge ? partialPathOf(path, [name, version, offset]) : undefined
  const earlier = partialPath === undefined ? undefined : reopenPartial(partialPath)
  const old = existing?.size === listedSize ? openToRead(path) : undefined
  let file = earlier
  let download: T | undefined
  try {
    download = await start(offerOf(earlier && startingAt(offset, earlier), old && upTo(listedSize, old)))
    // The existing file's permissions come last, since they might keep the next try from writing.
    const { isPrivate, file: metadata } = download.kept ?? {}
    const mode = existing || isPrivate ? PRIVATE_MODE : NEW_FILE_MODE
    if (partialPath !== undefined && lengthOf({ offset, length }, download.size ?? 0) >= MIN_RESUMABLE_BYTES)
      file ??= createPartial(partialPath, mode)
    file ??= PartialFile.create(join(dirname(path), temporaryName()), mode)
    const { descriptor } = file
    // The umask or the target may have changed since the earlier try.
    if (earlier) await ifPermitted(() => fs.fchmodSync(descriptor, modeOfNewFile(dirname(path), mode)))

    // Only what waits for the disk goes through the thread pool: the trip costs more than the other calls do.
    await file.fill(download, download.size)
    if (existing) {
      await ifPermitted(() => fs.fchownSync(descriptor, existing.uid, existing.gid))
      await ifPermitted(() =>
        fs.fchmodSync(descriptor, existing.mode & (isPrivate ? OWNER_BITS : PERMISSION_BITS)),
      )
    }
    if (metadata) await ifPermitted(() => applyMetadata(descriptor, metadata))
    await flush(descriptor)
    // Windows does not replace a file that is open.
    if (old) await old.close()
    // A partial is renamed while it is still locked, or another get could take it up and write into the target.
    const [whole, { kept }] = [file, download]
    await retryWhileHeld(() =>
      whole.path !== partialPath || hasItsName(whole)
        ? fs.renameSync(whole.path, path)
        : replaceByCopy(path, existing, whole, kept),
    )
    return download
  } catch (error) {
    // If the file could not be made, nothing has read the download, and it would stay open.
    if (!file) await download?.[Symbol.asyncIterator]().return?.()
    const isPartial = file?.path === partialPath
    if (!file || (isPartial && !hasItsName(file))) throw error
    if (isPartial && isResumableAfter(error) && file.size > 0)
      resumable?.onKept({ path: file.path, size: file.size })
    else await rm(file.path, { force: true })
    throw error
  } finally {
    if (old) await old.close().catch(ignore)
    await file?.close()
  }
}

/** For a file that is complete but has lost its name, so that only its descriptor leads to it. */
async function replaceByCopy(
  path: string,
  existing: fs.Stats | undefined,
  file: PartialFile,
  kept?: KeptMetadata,
): Promise<void> {
  async function* chunks() {
    for (let offset = 0; offset < file.size; ) {
      const chunk = await file.read(offset, COPY_BYTES)
      offset += chunk.length
      yield chunk
    }
  }
  await replaceFile(path, existing, async () => Object.assign(chunks(), { kept }))
}

/** Only root may give a file away, and some file systems have no owners or modes, or let only their owner set times. */
export async function ifPermitted(change: () => unknown): Promise<void> {
  try {
    await change()
  } catch (error) {
    if (!hasCode(error, 'EPERM', 'EACCES', 'ENOTSUP', 'EINVAL', 'ENOSYS')) throw error
  }
}

/** Whether the partial file is worth keeping for a later try. After a disk error it is not, since the disk may be full. */
function isResumableAfter(error: unknown): boolean {
  if (mayBeHeld(error)) return true
  return error instanceof Error && !('errno' in error) && !FINAL_ERRORS.includes(error.name)
}

/** Asks the disk, since a folder's default ACL counts as well as the umask. */
function modeOfNewFile(folder: string, mode: number): number {
  const probe = join(folder, temporaryName())
  fs.writeFileSync(probe, '', { flag: 'wx', mode })
  try {
    return fs.lstatSync(probe).mode & PERMISSION_BITS
  } finally {
    fs.rmSync(probe)
  }
}

function openToRead(path: string): PartialFile | undefined {
  const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = fs.constants
  try {
    return new PartialFile(path, fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK))
  } catch {
    // Then all of it is fetched.
    return undefined
  }
}

/** A reader may ask for far more than a small file holds, and such a buffer for each file keeps the garbage collector busy. */
function upTo(size: number, file: LocalBytes): LocalBytes {
  return { read: (offset, length) => file.read(offset, Math.max(0, Math.min(length, size - offset))) }
}

/** For a file whose first byte is the object's byte at `start`. What lies before is offered as zeros. */
function startingAt(start: number, file: LocalBytes): LocalBytes {
  return {
    async read(offset, length) {
      if (offset >= start) return file.read(offset - start, length)
      const gap = Math.min(start - offset, length)
      return Buffer.concat([Buffer.alloc(gap), await file.read(0, length - gap)])
    },
  }
}
