import * as fs from 'node:fs'
import { rm } from 'node:fs/promises'
import { promisify } from 'node:util'
import { swapSync } from 'fs-native-extensions'
import { defined } from '../../../protocol/support/defined.ts'
import { PartialFile } from '../../os/partial-file.ts'
import { makeLink } from '../../platform/links.ts'
import type { System } from '../../platform/system.ts'
import { StaleError } from '../errors.ts'
import { UNCACHED_BYTES } from '../limits.ts'
import type { Remote } from '../plan/entries.ts'
import { type CheckedChunks, type Digest, Hasher } from '../state/blocks.ts'
import { applyMetadata, type Metadata } from './file-metadata.ts'

/** Where a replaced file goes, after the draft's name, on a disk that cannot exchange two files. */
export const DISPLACED_SUFFIX = '.old'

/** A draft or a partial file gets its own mode only once it is complete. */
export const DRAFT_MODE = 0o600

const flushAll = promisify(fs.fsync)

/** Writes a content from its start, and may be called again. It has let go of a chunk when it asks for the second after it. */
export type WriteContent = (chunks: AsyncIterable<Uint8Array> | CheckedChunks) => Promise<Digest>

/** Makes a complete and durable file at `draft`, or leaves nothing there. */
export async function writeDraft(
  draft: string,
  remote: Remote,
  metadata: Metadata,
  fetch: (write: WriteContent) => Promise<Digest>,
): Promise<Digest> {
  const file = PartialFile.create(draft, DRAFT_MODE)
  return seal(draft, file, metadata, () => fetch(writerOf(file, remote)))
}

/** Turns a partial file that is complete into a draft like those of `writeDraft`. */
export async function promoteToDraft(partial: PartialFile, draft: string, metadata: Metadata): Promise<void> {
  fs.renameSync(partial.path, draft)
  await seal(draft, partial, metadata, async () => {})
}

export function writerOf(file: PartialFile, { size }: Remote): WriteContent {
  return async (chunks) => {
    const options = { isUncached: size >= UNCACHED_BYTES }
    if ('digest' in chunks) return file.fill(chunks, size, options).then(() => defined(chunks.digest))
    const hasher = new Hasher()
    await file.fill(hasher.passing(chunks), size, options)
    return hasher.digest()
  }
}

export function linkWriterOf(
  draft: string,
  leadsToFolder: (target: string) => boolean,
  system: System,
): WriteContent {
  return async (chunks) => {
    const parts: Uint8Array[] = []
    for await (const chunk of chunks) parts.push(chunk)
    const target = Buffer.concat(parts)
    fs.rmSync(draft, { force: true })
    makeLink(target, draft, leadsToFolder(target.toString()), system)
    return new Hasher().update(target).digest()
  }
}

/** After `fill`, sets the draft's metadata, flushes it and closes it. If anything fails, it removes the draft. */
async function seal<T>(draft: string, file: PartialFile, metadata: Metadata, fill: () => Promise<T>) {
  try {
    const result = await fill()
    applyMetadata(file.descriptor, metadata)
    await flushAll(file.descriptor)
    await file.close()
    return result
  } catch (error) {
    await file.close().finally(() => rm(draft, { force: true }))
    throw error
  }
}

/** Throws `StaleError` if anything has appeared at `target`. */
export function placeNew(source: string, target: string): void {
  try {
    // A hard link fails if the name is taken, unlike a rename. Some systems would follow a symbolic link in making one.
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
export function placeOver(draft: string, target: string, system: System): void {
  try {
    if (system.exchangesFiles) {
      swapSync(draft, target)
      return
    }
  } catch {
    // This disk cannot exchange two files.
  }
  fs.renameSync(target, draft + DISPLACED_SUFFIX)
  placeNew(draft, target)
}
