import { existsSync, realpathSync } from 'node:fs'
import { realpath, stat } from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path'
import type { Random } from '../../../protocol/environment.ts'
import { InvalidInputError } from '../../../protocol/errors.ts'
import { normalizeFolder, quoted } from '../../../protocol/names.ts'
import { randomBytes } from '../../../protocol/support/ids.ts'
import type { FolderOptions } from '../../api/sync.ts'
import { despiteFullDisk } from '../../home/full-disk.ts'
import type { Home } from '../../home/layout.ts'
import { unlessMissing } from '../../os/files.ts'
import { pathInside } from '../../units/paths.ts'
import { attempt } from '../errors.ts'
import { OWN_FOLDER } from '../plan/names.ts'
import { resolveExclusions } from '../rules/exclusions.ts'
import type { StateInit } from './ledgers.ts'
import { type FolderRecord, type Health, readRegistry, writeRegistry } from './registry-file.ts'
import { Seal } from './seal.ts'

/** Every folder that this home has synced, the latest last. */
export class Registry {
  private constructor(
    private readonly home: Home,
    private readonly write: (records: FolderRecord[]) => Promise<void>,
    public records: FolderRecord[],
    /** As it was found. */
    readonly health: Health,
  ) {}

  static async open(home: Home, { folder, key, random }: StateInit): Promise<Registry> {
    const seal = new Seal(key, 'registry', random)
    const write = (records: FolderRecord[]) =>
      despiteFullDisk(home, () => writeRegistry(folder, seal, records))
    return new Registry(home, write, ...(await readRegistry(folder, seal)))
  }

  /** What the directory was last synced as. An added record wins over any other. */
  latest(directory: string): FolderRecord | undefined {
    const matches = this.records.filter((record) => realPathOf(record) === directory)
    return matches.find(({ isAdded }) => isAdded) ?? matches.at(-1)
  }

  /** The folder that an absolute path lies in: an added one, or else the latest. */
  around(absolute: string): { record: FolderRecord; path: string } | undefined {
    const found = this.records.flatMap((record) => {
      const path = pathInside(record.directory, absolute)
      return path === undefined ? [] : { record, path }
    })
    return found.find(({ record }) => record.isAdded) ?? found.at(-1)
  }

  /** The record that these options ask for, which is not yet saved. It throws if they cannot work. */
  async resolve(directory: string, options: FolderOptions, random: Random): Promise<FolderRecord> {
    const wanted = options.prefix === undefined ? undefined : normalizeFolder(options.prefix)
    // A folder that was moved, or mounted elsewhere, takes its ledger along.
    const isHere = (record: FolderRecord) =>
      realPathOf(record) === directory ||
      (existsSync(join(directory, OWN_FOLDER, record.id)) &&
        !existsSync(join(record.directory, OWN_FOLDER, record.id)))
    const fits = (record: FolderRecord) => isHere(record) && (wanted ?? record.prefix) === record.prefix
    const known = this.records.find((record) => record.isAdded && fits(record)) ?? this.records.findLast(fits)
    if (known?.directory !== directory) await this.#checkUsable(directory)
    const exclude = resolveExclusions(directory, options)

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
    if (options.direct !== undefined && typeof options.direct !== 'boolean')
      throw new InvalidInputError('direct must be true or false')
    const isStoreOnly = options.direct === undefined ? known?.isStoreOnly : !options.direct || undefined
    if (known) return { ...known, directory, exclude: exclude ?? known.exclude, isStoreOnly }
    const id = randomBytes(random, 8).toString('hex')
    return {
      id,
      prefix: wanted ?? '',
      exclude: exclude ?? [],
      isAdded: false,
      directory,
      isStoreOnly,
      isNew: true,
    }
  }

  async save(record: FolderRecord): Promise<void> {
    const folders = [...this.records.filter(({ id }) => id !== record.id), record]
    if (JSON.stringify(folders) === JSON.stringify(this.records)) return
    await this.write(folders)
    this.records = folders
  }

  rewrite(): Promise<void> {
    return this.write(this.records)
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

export function checkAbsolute(path: string): void {
  if (typeof path !== 'string' || !isAbsolute(path) || path.includes('\0')) {
    throw new InvalidInputError('a synced folder needs an absolute path')
  }
}

/** The path with all links resolved. The directory need not exist just now. */
export async function canonical(directory: string): Promise<string> {
  checkAbsolute(directory)
  const real = await unlessMissing(realpath(directory))
  if (real !== undefined || dirname(directory) === directory) return real ?? directory
  return join(await canonical(dirname(directory)), basename(directory))
}

/** Where the directory is now. It, or a folder above it, may have been replaced by a link since it was added. */
function realPathOf({ directory }: FolderRecord): string {
  return attempt(() => realpathSync.native(directory)) ?? directory
}

function overlap(a: string, b: string): boolean {
  return [relative(a, b), relative(b, a)].some((way) => !isAbsolute(way) && way.split(sep)[0] !== '..')
}
