import { mkdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { OWNER_ONLY_FOLDER } from '../../home/layout.ts'
import { hasCode, unknownFormat, unlessMissing, writeVersionedJson } from '../../os/files.ts'
import { attempt } from '../errors.ts'
import type { Seal } from './seal.ts'

const FORMAT = 2
/** Its records stand in the file as they are. */
const PLAIN_FORMAT = 1
/** Nothing else knows a folder's exclusions, so the registry is kept twice. */
const NAMES = ['folders.json', 'folders.copy.json']
const LABEL = 'registry'

export interface FolderRecord {
  /** Names the ledger in the home, and sync's own folder in the directory. */
  id: string
  directory: string
  prefix: string
  exclude: string[]
  /** Whether the node keeps it in sync. The others keep their ledgers for the next pass. */
  isAdded: boolean
  /** It syncs through the store alone. */
  isStoreOnly?: true
  /** Repeats what the ledger says, so that a folder which loses its ledger stays paused. */
  isPaused?: true
  /** Its ledger has yet to be made, so a missing one is no loss. */
  isNew?: true
}

/** A `mendable` registry can be read, but one of its files is plain, damaged, missing or behind. */
export type Health = 'absent' | 'sound' | 'mendable' | 'lost'

type Stored = { format?: unknown; sealed?: unknown; folders?: unknown }

/** Believes the first file that is whole. */
export async function readRegistry(folder: string, seal: Seal): Promise<[FolderRecord[], Health]> {
  const failures: unknown[] = []
  const read = (name: string) =>
    unlessMissing(readFile(join(folder, name), 'utf8')).catch((error) => {
      if (!hasCode(error, 'EIO')) failures.push(error)
      return ''
    })
  const texts = await Promise.all(NAMES.map(read))
  const files = texts.map((text): Stored => Object(attempt(() => JSON.parse(text?.trim() ?? ''))))
  const records = files.map((file) => recordsIn(file, seal)).find(Boolean)
  if (records) return [records, texts[0] === texts[1] && files[0]?.format === FORMAT ? 'sound' : 'mendable']
  // A lack of rights or descriptors is no loss.
  if (failures.length > 0) throw failures[0]
  const later = files.map(({ format }) => Number(format)).find((format) => format > FORMAT)
  if (later) throw unknownFormat(join(folder, 'folders.json'), later, FORMAT)
  return [[], texts.every((text) => text === undefined) ? 'absent' : 'lost']
}

/** The copy goes first, so that it is never the older of the two. */
export async function writeRegistry(folder: string, seal: Seal, records: FolderRecord[]): Promise<void> {
  const sealed = seal.close(LABEL, records).toString('base64')
  await mkdir(folder, { recursive: true, mode: OWNER_ONLY_FOLDER })
  for (const name of NAMES.toReversed()) await writeVersionedJson(join(folder, name), FORMAT, { sealed })
}

function recordsIn({ format, sealed, folders }: Stored, seal: Seal): FolderRecord[] | undefined {
  if (format === FORMAT) return seal.open(LABEL, Buffer.from(String(sealed), 'base64'))
  return format === PLAIN_FORMAT && Array.isArray(folders) && folders.every(isRecord) ? folders : undefined
}

function isRecord(record: Partial<FolderRecord> | null): boolean {
  const { id, directory, prefix, exclude, isAdded } = record ?? {}
  const texts = [directory, prefix, ...(Array.isArray(exclude) ? exclude : [undefined])]
  // Bytes that are not UTF-8 are read as U+FFFD.
  const isText = (text: unknown) => typeof text === 'string' && !text.includes('\ufffd')
  return /^[\da-f]{16}$/.test(String(id)) && texts.every(isText) && typeof isAdded === 'boolean'
}
