import { existsSync, realpathSync } from 'node:fs'
import { mkdir, realpath, stat } from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path'
import type { Random } from '../../../protocol/environment.ts'
import { InvalidInputError } from '../../../protocol/errors.ts'
import { normalizeFolder, normalizeName, quoted } from '../../../protocol/names.ts'
import { randomBytes } from '../../../protocol/support/ids.ts'
import type { FolderOptions } from '../../api/sync.ts'
import { type Home, OWNER_ONLY_FOLDER } from '../../home/layout.ts'
import { readVersionedJson, unlessMissing, writeVersionedJson } from '../../os/files.ts'
import { attempt } from '../errors.ts'
import { OWN_FOLDER } from '../plan/names.ts'

const FORMAT = 1

export interface FolderRecord {
  /** Names the ledger in the home, and sync's own folder in the directory. */
  id: string
  directory: string
  prefix: string
  exclude: string[]
  /** Whether the node keeps it in sync. The others keep their ledgers for the next pass. */
  isAdded: boolean
}

/** Every folder that this home has synced, the latest last. */
export class Registry {
  private constructor(
    private readonly home: Home,
    public records: FolderRecord[],
  ) {}

  static async open(home: Home): Promise<Registry> {
    const saved = await readVersionedJson<{ folders: FolderRecord[] }>(
      fileOf(home),
      FORMAT,
      ({ folders }) => Array.isArray(folders) && folders.every(isRecord),
    )
    return new Registry(home, saved?.folders ?? [])
  }

  ledgerFileOf({ id }: FolderRecord): string {
    return join(dirname(fileOf(this.home)), `${id}.mdb`)
  }

  /** What the directory was last synced as. An added record wins over any other. */
  latest(directory: string): FolderRecord | undefined {
    const matches = this.records.filter((record) => realPathOf(record) === directory)
    return matches.find(({ isAdded }) => isAdded) ?? matches.at(-1)
  }

  /** The record that these options ask for, which is not yet saved. It throws if they cannot work. */
  async resolve(directory: string, options: FolderOptions, random: Random): Promise<FolderRecord> {
    const wanted = options.prefix === undefined ? undefined : normalizeFolder(options.prefix)
    const exclude = options.exclude?.map(normalizeName)
    // A folder that was moved, or mounted elsewhere, takes its ledger along.
    const isHere = (record: FolderRecord) =>
      realPathOf(record) === directory ||
      (existsSync(join(directory, OWN_FOLDER, record.id)) &&
        !existsSync(join(record.directory, OWN_FOLDER, record.id)))
    const fits = (record: FolderRecord) => isHere(record) && (wanted ?? record.prefix) === record.prefix
    const known = this.records.find((record) => record.isAdded && fits(record)) ?? this.records.findLast(fits)
    if (known?.directory !== directory) await this.#checkUsable(directory)

    const rival = this.records.find(
      (each) => each !== known && each.isAdded && overlap(realPathOf(each), directory),
    )
    if (rival) {
      const how =
        realPathOf(rival) === directory
          ? 'is already synced'
          : `overlaps ${quoted(rival.directory)}, which is synced`
      const where = rival.prefix === '' ? 'the whole store' : quoted(rival.prefix)
      throw new InvalidInputError(
        `${quoted(directory)} ${how} with ${where}; end that with "rwmesh sync remove"`,
      )
    }
    if (known) return { ...known, directory, exclude: exclude ?? known.exclude }
    const id = randomBytes(random, 8).toString('hex')
    return { id, prefix: wanted ?? '', exclude: exclude ?? [], isAdded: false, directory }
  }

  async save(record: FolderRecord): Promise<void> {
    const folders = [...this.records.filter(({ id }) => id !== record.id), record]
    if (JSON.stringify(folders) === JSON.stringify(this.records)) return
    await mkdir(dirname(fileOf(this.home)), { recursive: true, mode: OWNER_ONLY_FOLDER })
    await writeVersionedJson(fileOf(this.home), FORMAT, { folders })
    this.records = folders
  }

  async #checkUsable(directory: string): Promise<void> {
    const stats = await unlessMissing(stat(directory))
    if (!stats) throw new InvalidInputError(`${quoted(directory)} does not exist; create the folder first`)
    if (!stats.isDirectory()) throw new InvalidInputError(`${quoted(directory)} is not a folder`)
    if (overlap(await realpath(this.home.root), directory)) {
      throw new InvalidInputError(
        `${quoted(directory)} overlaps this member's home, ${quoted(this.home.root)}, which holds its keys; choose another folder`,
      )
    }
  }
}

/** The path with all links resolved. The directory need not exist just now. */
export async function canonical(directory: string): Promise<string> {
  if (typeof directory !== 'string' || !isAbsolute(directory) || directory.includes('\0')) {
    throw new InvalidInputError('a synced folder needs an absolute path')
  }
  const real = await unlessMissing(realpath(directory))
  if (real !== undefined || dirname(directory) === directory) return real ?? directory
  return join(await canonical(dirname(directory)), basename(directory))
}

/** Where the directory is now. It, or a folder above it, may have been replaced by a link since it was added. */
function realPathOf({ directory }: FolderRecord): string {
  return attempt(() => realpathSync.native(directory)) ?? directory
}

function fileOf(home: Home): string {
  return join(home.root, 'sync', 'folders.json')
}

function overlap(a: string, b: string): boolean {
  return [relative(a, b), relative(b, a)].some((way) => !isAbsolute(way) && way.split(sep)[0] !== '..')
}

function isRecord(record: Partial<FolderRecord> | null): boolean {
  const { id, directory, prefix, exclude } = record ?? {}
  const texts = [directory, prefix, ...(Array.isArray(exclude) ? exclude : [undefined])]
  return /^[\da-f]{16}$/.test(String(id)) && texts.every((text) => typeof text === 'string')
}
