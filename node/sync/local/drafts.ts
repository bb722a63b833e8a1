import * as fs from 'node:fs'
import { rm } from 'node:fs/promises'
import { promisify } from 'node:util'
import { swapSync } from 'fs-native-extensions'
import { hasCode } from '../../os/files.ts'
import { PartialFile } from '../../os/partial-file.ts'
import { StaleError } from '../errors.ts'
import { UNCACHED_BYTES } from '../limits.ts'
import type { Remote } from '../plan/entries.ts'
import { type Digest, Hasher } from '../state/blocks.ts'

/** Where a replaced file goes, after the draft's name, on a disk that cannot exchange two files. */
export const DISPLACED_SUFFIX = '.old'

const flushAll = promisify(fs.fsync)

export interface Metadata {
  mtimeMs: number
  executable: boolean
  /** Of the file that is replaced, whose permissions stay. */
  mode?: number
}

/** Writes all of a content from its start, and may be called again. It is done with a full chunk by the second after it. */
export type WriteContent = (chunks: AsyncIterable<Uint8Array>) => Promise<Digest>

/** Makes a complete and durable file or link at `draft`, or leaves nothing there. */
export async function writeDraft(
  draft: string,
  remote: Remote,
  metadata: Metadata,
  fetch: (write: WriteContent) => Promise<Digest>,
): Promise<Digest> {
  if (remote.kind === 'link') return fetch((chunks) => writeLink(draft, chunks))
  const file = PartialFile.create(draft)
  return orRemoved(draft, file, async () => {
    const digest = await fetch(writerOf(file, remote))
    await seal(file, metadata)
    return digest
  })
}

/** Turns a partial file that is complete into a draft like those of `writeDraft`. */
export async function promoteToDraft(partial: PartialFile, draft: string, metadata: Metadata): Promise<void> {
  fs.renameSync(partial.path, draft)
  await orRemoved(draft, partial, () => seal(partial, metadata))
}

export function writerOf(file: PartialFile, { size }: Remote): WriteContent {
  return async (chunks) => {
    const hasher = new Hasher()
    await file.fill(hasher.passing(chunks), size, { isUncached: size >= UNCACHED_BYTES })
    return hasher.digest()
  }
}

async function writeLink(draft: string, chunks: AsyncIterable<Uint8Array>): Promise<Digest> {
  const parts: Uint8Array[] = []
  for await (const chunk of chunks) parts.push(chunk)
  const target = Buffer.concat(parts)
  if (target.includes(0)) throw new Error('its target is not a path')
  fs.rmSync(draft, { force: true })
  fs.symlinkSync(target, draft)
  return new Hasher().update(target).digest()
}

async function seal({ descriptor }: PartialFile, metadata: Metadata): Promise<void> {
  applyMetadata(descriptor, metadata)
  await flushAll(descriptor)
}

/** Closes the file after `work`, and removes the draft if either fails. */
async function orRemoved<T>(draft: string, file: PartialFile, work: () => Promise<T>): Promise<T> {
  try {
    return await work().finally(() => file.close())
  } catch (error) {
    await rm(draft, { force: true })
    throw error
  }
}

export function applyMetadata(descriptor: number, { mtimeMs, executable, mode }: Metadata): void {
  const stats = fs.fstatSync(descriptor)
  const base = (mode ?? stats.mode) & 0o777
  const isExecutable = (base & 0o100) !== 0
  const wanted = executable === isExecutable ? base : executable ? base | ((base & 0o444) >> 2) : base & 0o666
  try {
    if (wanted !== (stats.mode & 0o777)) fs.fchmodSync(descriptor, wanted)
  } catch (error) {
    // This disk has no permissions.
    if (!hasCode(error, 'EPERM', 'ENOTSUP', 'ENOSYS')) throw error
  }
  // As text, or Node would take a time before 1970 to mean now. It rounds down to the microsecond.
  fs.futimesSync(descriptor, new Date(), String((mtimeMs + 0.0005) / 1000))
}

/** Throws `StaleError` if anything has appeared at `target`. */
export function placeNew(source: string, target: string): void {
  try {
    // Some systems would follow a link here.
    if (fs.lstatSync(source).isFile()) {
      fs.linkSync(source, target)
      fs.unlinkSync(source)
      return
    }
  } catch {
    // The name is taken, or this disk has no hard links.
  }
  renameToFree(source, target)
}

export function renameToFree(source: string, target: string): void {
  if (fs.lstatSync(target, { throwIfNoEntry: false })) throw new StaleError('something else is in its place')
  fs.renameSync(source, target)
}

/** Destroys nothing: whatever was at `target` at that instant ends up at `draft`, or beside it. */
export function placeOver(draft: string, target: string): void {
  try {
    // On Windows the exchange is three renames, by way of a folder that nobody would search after a crash.
    if (process.platform !== 'win32') {
      swapSync(draft, target)
      return
    }
  } catch {
    // This disk cannot exchange two files.
  }
  fs.renameSync(target, draft + DISPLACED_SUFFIX)
  placeNew(draft, target)
}
