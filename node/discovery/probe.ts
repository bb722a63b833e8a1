import { peerIdFromString } from '@libp2p/peer-id'
import type { MemberEntry } from '../../protocol/configuration.ts'
import type { AddressBook } from '../addresses/address-book.ts'
import { bestConnection } from '../addresses/connections.ts'
import { type SearchComponents, search } from '../addresses/search.ts'
import type { Reach } from '../api/network.ts'

export async function reach(
  { id, name }: MemberEntry,
  components: SearchComponents,
  book: AddressBook,
): Promise<Reach> {
  const peerId = peerIdFromString(id)
  const open = bestConnection(components.connectionManager, peerId)
  const { connection, attempts } = open
    ? { connection: open, attempts: [] }
    : await search(peerId, components, book)
  if (!connection) return { name, connection: 'none', attempts }
  return { name, connection: connection.direct ? 'direct' : 'relayed', attempts: [] }
}
