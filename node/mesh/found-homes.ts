import type { CodeParameters } from '../../protocol/api.ts'
import { createDirectory } from '../disk/rollback-guard.ts'
import { foundStore } from '../fleet/create-store.ts'
import { ensureIdentity } from '../home/identity.ts'
import type { Home } from '../home/layout.ts'
import { writeSettings } from '../home/settings.ts'
import { findMeshMember, meshMembers } from './members.ts'
import { freeLoopbackAddress } from './ports.ts'

/** Makes a new store whose members live in `homes`, each with a loopback port of its own. */
export async function foundHomes(code: CodeParameters, homes: Map<string, Home>): Promise<void> {
  const members = []
  for (const member of meshMembers(code, homes.size - code.n)) {
    members.push({ ...member, id: await ensureIdentity(findMeshMember(homes, member.name)) })
  }
  const configuration = await foundStore({ code, members })
  const taken: string[] = []
  for (const { name, id } of members) {
    const home = findMeshMember(homes, name)
    const listen = await freeLoopbackAddress(taken)
    taken.push(listen)
    await writeSettings(home, { listen, addresses: {}, configuration })
    await createDirectory(home.storeFolder, id, configuration)
  }
}
