import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import type { Configuration } from '../../protocol/configuration.ts'
import { FormatError, InvalidInputError } from '../../protocol/errors.ts'
import { MIN_RATE_LIMIT } from '../../protocol/limits.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { writeDurably, writeJson } from '../os/durable.ts'
import { hasCode, unknownFormat, unlessMissing } from '../os/files.ts'
import { parseDays, parseInterval } from '../units/durations.ts'
import { finiteOrAbsent, isRate, parseRate } from '../units/rates.ts'
import { isGarbled, parseEditedJson } from './edited-json.ts'
import { despiteFullDisk } from './full-disk.ts'
import type { Home } from './layout.ts'

const FORMAT = 1
const MAX_SHOWN_LENGTH = 60

export interface Settings {
  /** The multiaddr that the node listens on. */
  listen: string
  /** More multiaddrs at which the others can reach it, as through a forwarded port. */
  announce?: string[]
  /** Where to look first for the other members, by name. */
  addresses: Record<string, string[]>
  /** Used only at the first start. After that the store folder holds the current one. */
  configuration?: Configuration
  historyDays?: number
  scrubDays?: number
  /** In bytes a second. Absent, or null as `config --json` prints it, if there is none. */
  uploadLimit?: number | null
  downloadLimit?: number | null
}

const isTextList = (list: unknown) => Array.isArray(list) && list.every((item) => typeof item === 'string')
const DAYS: Rule = [
  (days) => days === undefined || days === null || (typeof days === 'number' && days >= 0),
  'a number of days, 0 or more',
  parseDays,
]
const RATE: Rule = [
  (rate) => isRate(rate ?? Infinity),
  `a number of bytes a second, ${MIN_RATE_LIMIT} or more`,
  (typed) => finiteOrAbsent(parseRate(typed)),
]

/** `parse` reads the value if it is given as text, as the option of `config` would. */
type Rule = [isRight: (value: unknown) => boolean, inWords: string, parse?: (typed: string) => unknown]

const RULES: Record<Exclude<keyof Settings, 'configuration'>, Rule> = {
  listen: [(listen) => typeof listen === 'string', 'an address such as "/ip4/0.0.0.0/tcp/4001"'],
  announce: [(announce = []) => isTextList(announce), 'a list of addresses'],
  addresses: [
    (addresses) => addresses instanceof Object && Object.values(addresses).every(isTextList),
    'a list of addresses for each name',
  ],
  historyDays: DAYS,
  scrubDays: [DAYS[0], DAYS[1], parseInterval],
  uploadLimit: RATE,
  downloadLimit: RATE,
}

/** What to do about settings that cannot be used. */
export const SETTINGS_ADVICE = 'mend it, or run "rwmesh config --restore"'

/** The copy stands in for a file that the disk has damaged or lost. A mistake that a person made is named instead. */
export async function readSettings(home: Home): Promise<Settings> {
  const [bytes, copy] = await Promise.all([readSettingsBytes(home), readSettingsCopy(home)])
  if (bytes === undefined) {
    if (copy) return copy
    if (existsSync(home.storeFolder))
      throw new FormatError(`${home.settingsFile} is missing; run "rwmesh config --restore"`)
    throw new InvalidInputError(
      `there is no store in ${home.root}; found one with "rwmesh init", enter one with "rwmesh join", or try "rwmesh mesh up --dir D" and "--home D/client"`,
    )
  }
  try {
    const settings = await parseSettings(home, bytes)
    const { configuration: own } = settings
    const { configuration: copied } = copy ?? {}
    // Nobody edits the configuration, and only the copy has a checksum.
    const isSameStore = own?.storeId === copied?.storeId || isDeepStrictEqual(own?.key, copied?.key)
    return copied && (!own || isSameStore) ? { ...settings, configuration: copied } : settings
  } catch (error) {
    if (copy && (isGarbled(bytes) || textOf(copy).startsWith(bytes.toString()))) return copy
    throw error
  }
}

/** The caller holds the home's lock. */
export async function writeSettings(home: Home, settings: Settings): Promise<void> {
  await despiteFullDisk(home, () => writeDurably(home.settingsFile, textOf(settings)))
  await writeSettingsCopy(home, settings)
}

/** Undefined if there is no such file. One that the disk cannot read counts as empty. */
export function readSettingsBytes(home: Home): Promise<Buffer | undefined> {
  return unlessMissing(readFile(home.settingsFile)).catch((error) => {
    if (hasCode(error, 'EIO')) return Buffer.alloc(0)
    throw error
  })
}

/** The settings in those bytes alone. */
export async function parseSettings({ settingsFile }: Home, bytes: Buffer): Promise<Settings> {
  const damaged = (cause: string) =>
    new FormatError(`${settingsFile} is damaged: ${cause}; ${SETTINGS_ADVICE}`)
  const parsed = await parseEditedJson(bytes).catch((error) => Promise.reject(damaged(error.message)))
  const { format, ...settings } = Object(parsed)
  if (typeof format !== 'number') throw damaged('it has no format number')
  if (format !== FORMAT) {
    const { message } = unknownFormat(settingsFile, format, FORMAT)
    throw new FormatError(`${message}, or if no newer release wrote it, run "rwmesh config --restore"`)
  }
  for (const [field, [isRight, rule, parse]] of Object.entries(RULES)) {
    try {
      if (parse && typeof settings[field] === 'string') settings[field] = parse(settings[field])
    } catch {
      // The text stays, and is named below.
    }
    if (isRight(settings[field])) continue
    const value = JSON.stringify(settings[field])?.slice(0, MAX_SHOWN_LENGTH) ?? 'missing'
    throw damaged(`${field} is ${value}, but must be ${rule}`)
  }
  return settings
}

/** The settings that rwmesh last wrote, or that a node last started with. Undefined unless the copy is whole. */
export async function readSettingsCopy(home: Home): Promise<Settings | undefined> {
  const stored = Object(await readFile(copyFile(home), 'utf8').then(JSON.parse).catch(ignore))
  return stored.settings && stored.digest === digestOf(stored.settings) ? stored.settings : undefined
}

/** It lies in the store's folder, so there is none before the first start. A full disk may leave it as it was. */
export async function writeSettingsCopy(home: Home, settings: Settings): Promise<void> {
  await writeJson(copyFile(home), { settings, digest: digestOf(settings) }).catch(ignore)
}

function copyFile(home: Home): string {
  return join(home.storeFolder, 'settings-copy.json')
}

function textOf(settings: Settings): string {
  return `${JSON.stringify({ format: FORMAT, ...settings }, null, 2)}\n`
}

function digestOf(settings: Settings): string {
  return createHash('sha256').update(JSON.stringify(settings)).digest('hex')
}
