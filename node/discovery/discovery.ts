import type { Log } from '../../protocol/environment.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { type AddressBook, isLoopback, withoutPeerId } from '../addresses/address-book.ts'
import type { Roster } from '../addresses/roster.ts'
import type { NetworkApi } from '../api/network.ts'
import type { DiscoveryComponents } from './components.ts'
import { reach } from './probe.ts'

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
  const finder = discovers
    ? new (await import('./finder.ts')).Finder(components, {
        roster,
        book,
        log,
        isDedicated: dedicatedNodes.has(components),
      })
    : undefined
  await finder?.start()

  const probe: NetworkApi['probe'] = async (options) => {
    const others = roster.members.filter(({ id }) => id !== peerId.toString())
    const reaching = Promise.all(others.map((member) => reach(member, components, book)))
    const members = await orAborted(reaching, options?.signal)
    return { addresses: addressManager.getAddresses().map(withoutPeerId), discovers, members }
  }
  const stop = async () => {
    book.close()
    await finder?.stop()
  }
  return { api: { probe }, stop }
}
