import type { Log } from '../../protocol/environment.ts'
import type { AddressBook } from '../transport/address-book.ts'
import type { Roster } from '../transport/roster.ts'
import type { NetworkApi } from './api.ts'

export type DiscoveryComponents = object

export async function startDiscovery(
  _: DiscoveryComponents,
  __: { roster: Roster; book: AddressBook; log: Log },
): Promise<{ api: NetworkApi; stop(): Promise<void> }> {
  return {
    api: { probe: async () => ({ addresses: [], discovers: false, members: [] }) },
    stop: async () => {},
  }
}
