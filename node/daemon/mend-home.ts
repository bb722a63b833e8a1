// The readers of a home's settings and key go round damage, and change nothing. These functions write the files again.
import { copyFile, readFile } from 'node:fs/promises'
import { relative } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError, StoreError } from '../../protocol/errors.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { readManifest } from '../disk/manifest.ts'
import { noteIncident } from '../disk/set-aside.ts'
import { HomeInUseError } from '../errors.ts'
import { setPassphrase } from '../home/identity.ts'
import { isLocked } from '../home/key-file.ts'
import type { Home } from '../home/layout.ts'
import {
  parseSettings,
  readSettings,
  readSettingsBytes,
  readSettingsCopy,
  SETTINGS_ADVICE,
  type Settings,
  writeSettings,
  writeSettingsCopy,
} from '../home/settings.ts'
import { tryLock } from '../os/lock.ts'

/** Call once the node has started, which proves its settings and key. What fails is tried again at the next start. */
export async function mendHome(home: Home, key: Uint8Array, log: Log): Promise<void> {
  const note = (path: string, finding: string) => {
    log.warn({ file: path, finding }, 'wrote a file of the home again')
    return noteIncident(home.storeFolder, {
      file: relative(home.storeFolder, path),
      finding,
      remedy: 'restored',
    })
  }
  const mendSettings = async () => {
    const [settings, bytes] = await Promise.all([readSettings(home), readSettingsBytes(home)])
    if (isSame(settings, bytes && (await parseSettings(home, bytes).catch(() => undefined)))) {
      if (!isSame(settings, await readSettingsCopy(home))) await writeSettingsCopy(home, settings)
      return
    }
    await replaceSettings(home, settings)
    await note(home.settingsFile, bytes ? 'is damaged' : 'is missing')
  }
  const mendKey = async () => {
    if ((await readFile(home.identityFile)).equals(key) || (await isLocked(home))) return
    await setPassphrase(home, key, undefined)
    await note(home.identityFile, 'is damaged')
  }
  for (const mend of [mendSettings, mendKey])
    await mend().catch((error) => log.warn({ error }, 'could not mend a file of the home'))
}

/** Rejects with the error of a failed start. It also names the settings, if they have changed since they last worked. */
export async function blameSettings(home: Home, error: unknown): Promise<never> {
  const [settings, copy] = await Promise.all([readSettings(home).catch(ignore), readSettingsCopy(home)])
  if (error instanceof StoreError && settings && copy && !isSame(settings, copy))
    error.message += `; ${home.settingsFile} has changed since the last start, so ${SETTINGS_ADVICE}`
  throw error
}

/** Puts back the copy of the settings, and gives true. Without one, it makes new ones from the store's manifest. */
export async function restoreSettings(home: Home, defaultListen: string): Promise<boolean> {
  const [copy, manifest] = await Promise.all([readSettingsCopy(home), readManifest(home.storeFolder)])
  const settings =
    copy ?? (manifest && { listen: defaultListen, addresses: {}, configuration: manifest.configuration })
  if (!settings) {
    throw new InvalidInputError(
      `${home.root} keeps nothing to make its settings from; restore ${home.settingsFile} from a backup, or "rwmesh join" as a new member with an empty --home`,
    )
  }
  const unlock = tryLock(home.lockFile)
  if (!unlock) throw new HomeInUseError(`a node is running in ${home.root}; end it with "rwmesh stop" first`)
  await replaceSettings(home, settings).finally(unlock)
  return copy !== undefined
}

/** The old file may have an edit that its owner wants back. Only the last one is kept. */
async function replaceSettings(home: Home, settings: Settings): Promise<void> {
  await copyFile(home.settingsFile, `${home.settingsFile}.damaged`).catch(ignore)
  await writeSettings(home, settings)
}

/** As JSON, so that a field which is undefined counts as absent. */
function isSame(settings: Settings, other: Settings | undefined): boolean {
  const asJson = (value: unknown) => JSON.parse(JSON.stringify(value ?? null))
  return isDeepStrictEqual(asJson(settings), asJson(other))
}
