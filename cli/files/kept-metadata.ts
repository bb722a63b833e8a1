// What sync has stored of a file besides its content, read as sync reads it.
import type { Metadata } from '../../node/sync/local/file-metadata.ts'
import { entryOf } from '../../node/sync/plan/attributes.ts'
import { isPrivateAt, ownCountOf, StoredPrivacy } from '../../node/sync/plan/stored-privacy.ts'
import type { ObjectInfo } from '../../protocol/api.ts'

export interface KeptMetadata {
  isPrivate: boolean
  /** Absent for an object that was stored with `put`. */
  file?: Metadata
}

/** Marks a download, so that its file gets what was kept. A part of the content is private too, but is another file. */
export function withKeptMetadata<T extends ObjectInfo>(
  download: T,
  { isPart = false, isPrivate = false } = {},
) {
  const kept = keptMetadataOf(download)
  return Object.assign(download, {
    kept: { isPrivate: isPrivate || kept.isPrivate, file: isPart ? undefined : kept.file },
  })
}

export function keptMetadataOf(object: ObjectInfo): KeptMetadata {
  const entry = entryOf(object)
  const { kind, mtimeMs, executable } = entry
  const file = kind === 'file' && executable !== undefined ? { mtimeMs, executable } : undefined
  return { isPrivate: isPrivateAt(ownCountOf(entry)), file }
}

/** Tells, from all the objects in it, whether the folder of a name in the store is private. */
export function privateFoldersOf(objects: ObjectInfo[]): (name: string) => boolean {
  const stored = new StoredPrivacy()
  for (const object of objects) stored.add(object.name, entryOf(object))
  return (name) => isPrivateAt(stored.countOf(name)) || stored.mayBePrivate(name)
}
