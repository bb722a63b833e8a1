import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { type Configuration, checkConfiguration, digestOf } from '../../protocol/configuration.ts'
import type { Disk, Identity, Log } from '../../protocol/environment.ts'
import { Chain } from '../../protocol/fleet/chain.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { writeJson } from '../os/durable.ts'

/** The copy, if it is whole. If not, it is written again from the disk. `configuration` is the one that the member began with. */
export async function loadConfigurationCopy(
  path: string,
  member: { configuration: Configuration; disk: Disk; identity: Identity; log: Log },
): Promise<Configuration | undefined> {
  const { configuration: first, disk, identity, log } = member
  const copy = await readConfigurationCopy(path, first.storeId)
  if (copy) return copy
  const { configuration } = new Chain(first, openTables(disk), identity)
  if (configuration.epoch > first.epoch || existsSync(path)) {
    log.warn({ file: path }, 'the copy of the configuration is damaged or missing, and is written again')
    await writeConfigurationCopy(path, configuration).catch(ignore)
  }
  return undefined
}

/** Undefined if the file is missing, corrupt, or of another store. */
async function readConfigurationCopy(path: string, storeId: string): Promise<Configuration | undefined> {
  try {
    const { configuration, digest } = JSON.parse(await readFile(path, 'utf8'))
    checkConfiguration(configuration)
    return configuration.storeId === storeId && digest === digestOf(configuration) ? configuration : undefined
  } catch {
    return undefined
  }
}

export function writeConfigurationCopy(path: string, configuration: Configuration): Promise<void> {
  return writeJson(path, { configuration, digest: digestOf(configuration) })
}
