import { isDeepStrictEqual } from 'node:util'
import { StoreError } from '../../protocol/errors.ts'
import type { Home } from '../home/layout.ts'
import { readSettings, writeSettings } from '../home/settings.ts'
import { tryLock } from '../os/lock.ts'
import { findMeshMember } from './members.ts'
import { freeLoopbackAddress } from './ports.ts'

/**
 * Tells every stopped home where the others listen, after giving the one called `moving` a new port.
 * Running nodes need no telling: a node that starts announces itself to them.
 */
export async function shareAddresses(homes: Map<string, Home>, moving?: string): Promise<void> {
  const listens = new Map<string, string>()
  for (const [name, home] of homes) {
    try {
      listens.set(name, (await readSettings(home)).listen)
    } catch (error) {
      // A lost home must not keep the others from starting. Its own start reports it.
      if (!(error instanceof StoreError)) throw error
    }
  }
  if (moving !== undefined) listens.set(moving, await freeLoopbackAddress([...listens.values()]))

  for (const [name, listen] of listens) {
    const home = findMeshMember(homes, name)
    const unlock = tryLock(home.lockFile)
    if (unlock === undefined) continue
    try {
      const others = [...listens].filter(([other]) => other !== name)
      const addresses = Object.fromEntries(others.map(([other, address]) => [other, [address]]))
      const settings = await readSettings(home)
      const updated = { ...settings, listen, addresses }
      if (!isDeepStrictEqual(settings, updated)) await writeSettings(home, updated)
    } finally {
      unlock()
    }
  }
}
