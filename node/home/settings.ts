import type { Configuration } from '../../protocol/configuration.ts'
import { FormatError, InvalidInputError } from '../../protocol/errors.ts'
import { MIN_RATE_LIMIT } from '../../protocol/limits.ts'
import { readVersionedJson, writeVersionedJson } from '../os/files.ts'
import { isRate } from '../units/rates.ts'
import type { Home } from './layout.ts'

const FORMAT = 1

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

export async function readSettings(home: Home): Promise<Settings> {
  const settings = await readVersionedJson<Settings>(home.settingsFile, FORMAT, isValid)
  if (settings === undefined) {
    throw new InvalidInputError(
      `there is no store in ${home.root}; found one with "rwmesh init", enter one with "rwmesh join", or try "rwmesh mesh up --dir D" and "--home D/client"`,
    )
  }
  for (const field of ['uploadLimit', 'downloadLimit'] as const) {
    if (isRate(settings[field] ?? Infinity)) continue
    throw new FormatError(
      `${home.settingsFile} is damaged: ${field} is ${JSON.stringify(settings[field])}, but must be a number of bytes a second, ${MIN_RATE_LIMIT} or more; mend it, or remove it`,
    )
  }
  return settings
}

/** The caller holds the home's lock. */
export function writeSettings(home: Home, settings: Settings): Promise<void> {
  return writeVersionedJson(home.settingsFile, FORMAT, settings)
}

function isValid({ listen, addresses, announce = [] }: Partial<Settings>): boolean {
  const isTextList = (list: unknown) => Array.isArray(list) && list.every((item) => typeof item === 'string')
  return (
    typeof listen === 'string' &&
    isTextList(announce) &&
    addresses instanceof Object &&
    Object.values(addresses).every(isTextList)
  )
}
