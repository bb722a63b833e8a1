import { join, resolve } from 'node:path'
import envPaths from 'env-paths'

export const OWNER_ONLY_FILE = 0o600
export const OWNER_ONLY_FOLDER = 0o700

/** Where one member keeps its files. */
export interface Home {
  root: string
  settingsFile: string
  /** Outside the store folder, so that it outlives the loss of that. */
  configurationFile: string
  /** How far the store folder had got, and outside it for the same reason. */
  markFile: string
  identityFile: string
  logFile: string
  /** The errors of the last start at login. */
  startupLogFile: string
  /** Locked by the one process that may change the home. */
  lockFile: string
  /** The service's own folder: records, symbols and the key share. */
  storeFolder: string
  /** How to reach the running daemon. Nothing in it is worth keeping. */
  runFolder: string
}

export function homeAt(folder: string = envPaths('rwmesh', { suffix: '' }).data): Home {
  const root = resolve(folder)
  return {
    root,
    settingsFile: join(root, 'settings.json'),
    configurationFile: join(root, 'configuration.json'),
    markFile: join(root, 'mark.json'),
    identityFile: join(root, 'identity.key'),
    logFile: join(root, 'node.log'),
    startupLogFile: join(root, 'startup.log'),
    lockFile: join(root, 'home.lock'),
    storeFolder: join(root, 'store'),
    runFolder: join(root, 'run'),
  }
}
