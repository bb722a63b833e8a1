import { peerIdFromString } from '@libp2p/peer-id'
import type { MemberEntry } from '../../protocol/configuration.ts'
import type { Log } from '../../protocol/environment.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { type AddressBook, isLoopback, withoutPeerId } from '../addresses/address-book.ts'
import { bestConnection } from '../addresses/connections.ts'
import type { Roster } from '../addresses/roster.ts'
import { search } from '../addresses/search.ts'
import type { NetworkApi, Reach } from '../api/network.ts'
import { listFallbacks } from '../os/fallbacks.ts'
import type { DiscoveryComponents } from './components.ts'

export type { DiscoveryComponents }

const dedicatedNodes = new WeakSet<object>()

/** Lets the store add mDNS and a relay to this libp2p node. It adds neither to an application's own. */
export function dedicate<Components extends DiscoveryComponents>(components: Components): Components {
  dedicatedNodes.add(components)
  return components
}

/** Finds the other members, unless this node listens on loopback alone. Stopping it closes `book`. */
export async function startDiscovery(
  components: DiscoveryComponents,
  { roster, book, log }: { roster: Roster; book: AddressBook; log: Log },
): Promise<{ api: NetworkApi; stop(): Promise<void> }> {
  const { addressManager, peerId } = components
  const listen = addressManager.getListenAddrs()
  const discovers = listen.length === 0 || !listen.every(isLoopback)
  const init = { roster, book, log, isDedicated: dedicatedNodes.has(components) }
  const finder = discovers ? new (await import('./finder.ts')).Finder(components, init) : undefined
  await finder?.start()

  const reach = async ({ id, name }: MemberEntry): Promise<Reach> => {
    const target = peerIdFromString(id)
    const open = bestConnection(components.connectionManager, target)
    const { connection = open, attempts = [] } = open ? {} : await search(target, components, book)
    if (!connection) return { name, connection: 'none', attempts }
    return { name, connection: connection.direct ? 'direct' : 'relayed', attempts: [] }
  }
  const probe: NetworkApi['probe'] = async (options) => {
    const others = roster.members.filter(({ id }) => id !== peerId.toString())
    const reaching = Promise.all(others.map(reach))
    const members = await orAborted(reaching, options?.signal)
    const fallbacks = listFallbacks()
    const addresses = addressManager.getAddresses().map(withoutPeerId)
    return { addresses, discovers, members, ...(fallbacks.length > 0 && { fallbacks }) }
  }
  const stop = async () => {
    book.close()
    await finder?.stop()
  }
  return { api: { probe }, stop }
}
