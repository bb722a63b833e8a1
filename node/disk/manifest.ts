import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { type Configuration, checkConfiguration } from '../../protocol/configuration.ts'
import { FormatError, InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { writeDurably } from '../os/durable.ts'
import { hasCode } from '../os/files.ts'

/** Each format only adds to the one before, but an older release would overlook what it adds. */
export const DISK_FORMAT = 3
export const MANIFEST_FILE = 'manifest.json'

/** What a directory is: its format, whose it is, and of which store. */
interface Manifest {
  format: number
  memberId: string
  configuration: Configuration
}

/** Undefined if there is none, or it is corrupt. */
export async function readManifest(directory: string): Promise<Manifest | undefined> {
  let stored: Manifest & { checksum: string }
  try {
    stored = Object(JSON.parse(await readFile(join(directory, MANIFEST_FILE), 'utf8')))
  } catch (error) {
    if (error instanceof SyntaxError || hasCode(error, 'ENOENT', 'EIO')) return undefined
    throw error
  }
  const { checksum, ...manifest } = stored
  if (manifest.format > DISK_FORMAT) {
    throw new FormatError(
      `${quoted(join(directory, MANIFEST_FILE))} has disk format ${manifest.format}, which needs a newer rwmesh`,
    )
  }
  if (checksum !== checksumOf(manifest)) return undefined
  checkConfiguration(manifest.configuration)
  return manifest
}

/** The directory's configuration, or `offered` if it has none. It refuses the directory of another member or store. */
export async function configurationOf(
  directory: string,
  memberId: string,
  offered?: Configuration,
): Promise<{ configuration: Configuration; isStored: boolean }> {
  const stored = await readManifest(directory)
  if (stored && stored.memberId !== memberId) {
    throw new InvalidInputError(
      `${quoted(directory)} belongs to ${stored.memberId}, and this node is ${memberId}`,
    )
  }
  if (stored && offered && stored.configuration.storeId !== offered.storeId) {
    throw new InvalidInputError(
      `${quoted(directory)} belongs to another store; give this one a directory of its own`,
    )
  }
  if (stored) return { configuration: stored.configuration, isStored: true }
  if (!offered)
    throw new InvalidInputError(`${quoted(directory)} holds no store, so a configuration must be given`)
  return { configuration: offered, isStored: false }
}

export function claimDirectory(
  directory: string,
  memberId: string,
  configuration: Configuration,
): Promise<void> {
  return writeManifest(directory, { format: DISK_FORMAT, memberId, configuration })
}

export async function raiseFormat(directory: string): Promise<void> {
  const stored = await readManifest(directory)
  if (stored && stored.format < DISK_FORMAT)
    await writeManifest(directory, { ...stored, format: DISK_FORMAT })
}

function writeManifest(directory: string, manifest: Manifest): Promise<void> {
  const text = JSON.stringify({ ...manifest, checksum: checksumOf(manifest) }, null, 2)
  return writeDurably(join(directory, MANIFEST_FILE), `${text}\n`)
}

function checksumOf(manifest: Manifest): string {
  return createHash('sha256').update(JSON.stringify(manifest)).digest('hex')
}
