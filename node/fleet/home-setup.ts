import { once } from 'node:events'
import { stat } from 'node:fs/promises'
import { createServer } from 'node:net'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { createDirectory } from '../disk/rollback-guard.ts'
import { HomeInUseError } from '../errors.ts'
import { ensureIdentity } from '../home/identity.ts'
import type { Home } from '../home/layout.ts'
import { listenFailure, parseListenAddress } from '../home/listen-address.ts'
import { type Settings, writeSettings } from '../home/settings.ts'
import { unlessMissing } from '../os/files.ts'
import { tryLock } from '../os/lock.ts'
import { checkAddons } from '../platform/addons.ts'
import { makePrivateFolder } from '../platform/private-folders.ts'

/** Makes an empty home a member of the store that `enter` founds or joins. Returns its settings. */
export async function setUpHome(
  home: Home,
  typedListen: string,
  enter: (memberId: string) => Promise<Required<Pick<Settings, 'configuration' | 'addresses'>>>,
): Promise<Required<Pick<Settings, 'configuration' | 'listen'>>> {
  const wanted = parseListenAddress(typedListen)
  // A member that could never start must not use up an invitation.
  checkAddons()
  await refuseIfTaken(home)
  // The address is tried first, so that a bad one does not use up the invitation.
  const listen = await tryListening(wanted)
  await makePrivateFolder(home.root)
  const unlock = tryLock(home.lockFile)
  if (!unlock) throw new HomeInUseError(`another command is at work in ${home.root}`)
  try {
    await refuseIfTaken(home)
    const memberId = await ensureIdentity(home)
    const settings = { listen, ...(await enter(memberId)) }
    await writeSettings(home, settings)
    await createDirectory(home.storeFolder, memberId, settings.configuration)
    return settings
  } finally {
    unlock()
  }
}

async function refuseIfTaken(home: Home): Promise<void> {
  for (const path of [home.settingsFile, home.storeFolder]) {
    if (await unlessMissing(stat(path)))
      throw new InvalidInputError(
        `${home.root} belongs to a store already; to found or join one, or to join again after being revoked, give an empty --home`,
      )
  }
}

/** The address, with the port that the system chooses in place of 0. */
async function tryListening(listen: string): Promise<string> {
  const [, , host, , port] = listen.split('/')
  const server = createServer((socket) => socket.destroy())
  await once(server.listen(Number(port), host), 'listening').catch((error) => {
    throw listenFailure(quoted(listen), error, 'this machine has no such address')
  })
  const bound = listen.replace(/\d+$/, Object(server.address()).port)
  await once(server.close(), 'close')
  return bound
}
