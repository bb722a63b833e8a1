import type { Connection, PeerId } from '@libp2p/interface'
import type { ConnectionManager } from '@libp2p/interface-internal'

/** A public relay limits a connection's data and time, which makes it useless for bulk data. */
export function isUsable({ status, limits }: Connection): boolean {
  return status === 'open' && !limits
}

/** Direct before relayed, then the newest, since an older one may have died unnoticed. */
export function bestConnection(manager: ConnectionManager, peerId: PeerId): Connection | undefined {
  return manager
    .getConnections(peerId)
    .filter(isUsable)
    .sort((a, b) => Number(b.direct) - Number(a.direct) || b.timeline.open - a.timeline.open)[0]
}

/** The best connection to each member that has one, by its id. */
export function memberConnections(
  manager: ConnectionManager,
  roster: { has(memberId: string): boolean },
): Map<string, Connection> {
  const best = new Map<string, Connection>()
  for (const peerId of manager.getConnectionsMap().keys()) {
    const connection = roster.has(peerId.toString()) && bestConnection(manager, peerId)
    if (connection) best.set(peerId.toString(), connection)
  }
  return best
}
