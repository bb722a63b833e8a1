/**
 * The files in which `get` keeps an unfinished download, beside its target. Their names can be foreseen and the folder
 * may be shared, so a file is used only if it is this user's own, and only under a lock.
 */
import { createHash, randomUUID } from 'node:crypto'
import { closeSync, constants, fstatSync, lstatSync, openSync, rmSync, type Stats } from 'node:fs'
import { lstat, readdir } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { tryLockDescriptor } from '../../node/os/lock.ts'
import { PartialFile } from '../../node/os/partial-file.ts'
import { KEEP_INTERRUPTED_MS } from '../../protocol/limits.ts'
import { ignore } from '../../protocol/support/waiting.ts'

/** Matches the names from `temporaryName` and `partialPathOf`. Sync ignores them, as it does every `*.tmp`. */
const OWN_NAME = /^\.rwmesh-[\da-f-]{32,36}\.tmp$/
const REOPEN_FLAGS = constants.O_RDWR | constants.O_NOFOLLOW | constants.O_NONBLOCK

export function temporaryName(): string {
  return `.rwmesh-${randomUUID()}.tmp`
}

export function isUnfinished(fileName: string): boolean {
  return OWN_NAME.test(fileName)
}

/** The same for every try by this user to fetch `source` to `target`. */
export function partialPathOf(target: string, source: unknown[]): string {
  const key = JSON.stringify([process.geteuid?.(), basename(target), ...source])
  return join(dirname(target), `.rwmesh-${createHash('sha256').update(key).digest('hex').slice(0, 32)}.tmp`)
}

/** Undefined if there is none, if another command is using it, or if something else has its name. */
export function reopenPartial(path: string): PartialFile | undefined {
  let descriptor: number | undefined
  try {
    if (!lstatSync(path, { throwIfNoEntry: false })?.isFile()) return undefined
    descriptor = openSync(path, REOPEN_FLAGS)
    if (claim(path, descriptor) === 'claimed') return new PartialFile(path, descriptor)
  } catch {
    // Then the download starts over, in a file with a random name.
  }
  if (descriptor !== undefined) closeSync(descriptor)
  return undefined
}

/** Undefined if the name is taken, or if this disk lacks the owners and locks by which a later try would trust the file. */
export function createPartial(path: string, mode: number): PartialFile | undefined {
  let descriptor: number
  try {
    descriptor = openSync(path, 'wx+', mode)
  } catch {
    // If the folder is at fault, the caller's next attempt to create a file there reports it.
    return undefined
  }
  const outcome = claim(path, descriptor)
  if (outcome === 'claimed') return new PartialFile(path, descriptor)
  closeSync(descriptor)
  if (outcome === 'unfit') rmSync(path, { force: true })
  return undefined
}

/** Never fails: tidying up is no reason to refuse a download. */
export async function freeOldPartials(folder: string): Promise<void> {
  for (const name of await readdir(folder).catch(() => [])) {
    if (isUnfinished(name)) await freeIfOld(join(folder, name)).catch(ignore)
  }
}

/** Whether the open file is still the one at its path. Someone may have deleted it, and another get may have reused the name. */
export function hasItsName({ path, descriptor }: Pick<PartialFile, 'path' | 'descriptor'>): boolean {
  const opened = fstatSync(descriptor, { bigint: true })
  const named = lstatSync(path, { bigint: true, throwIfNoEntry: false })
  return named?.ino === opened.ino && named.dev === opened.dev
}

/** It does not use `claim`, since a partial that no get can claim must go too, such as one that is read-only or hard-linked. */
async function freeIfOld(path: string): Promise<void> {
  const stats = await lstat(path)
  const isOld = Date.now() - stats.mtimeMs >= KEEP_INTERRUPTED_MS
  if (isOld && stats.isFile() && isOwn(stats) && !isLocked(path)) rmSync(path)
}

function isLocked(path: string): boolean {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, REOPEN_FLAGS)
    return !tryLockDescriptor(descriptor)
  } catch {
    return false
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}

function isOwn({ uid }: Stats): boolean {
  return uid === (process.geteuid?.() ?? uid)
}

/** Takes the lock, which ends when the file is closed or the process dies. */
function claim(path: string, descriptor: number): 'claimed' | 'busy' | 'unfit' {
  try {
    // Whoever had the lock before may have finished, and then the open file is the target itself.
    if (!tryLockDescriptor(descriptor) || !hasItsName({ path, descriptor })) return 'busy'
    const stats = fstatSync(descriptor)
    // Through a hard link, a write would change some other file.
    return isOwn(stats) && stats.isFile() && stats.nlink === 1 ? 'claimed' : 'unfit'
  } catch {
    // This disk has no locks.
    return 'unfit'
  }
}
