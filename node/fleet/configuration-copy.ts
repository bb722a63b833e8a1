import { readFile } from 'node:fs/promises'
import { type Configuration, checkConfiguration, digestOf } from '../../protocol/configuration.ts'
import { writeJson } from '../os/durable.ts'

/** Undefined if the file is missing, corrupt, or of another store. */
export async function readConfigurationCopy(
  path: string,
  storeId: string,
): Promise<Configuration | undefined> {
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
