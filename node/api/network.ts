import type { OperationOptions } from '../../protocol/api.ts'
import type { Fallback } from '../os/fallbacks.ts'

/** What dialling one member showed. */
export interface Reach {
  name: string
  connection: 'direct' | 'relayed' | 'none'
  /** With no connection: each known address, and what happened there. Empty if none is known. */
  attempts: { address: string; problem: string }[]
}

export interface NetworkReport {
  /** Where this node can be dialled. */
  addresses: string[]
  /** False if it listens on loopback alone. */
  discovers: boolean
  /** Every other member. */
  members: Reach[]
  /** Absent unless a dependency is not as in the tested version. */
  fallbacks?: Fallback[]
}

export interface NetworkApi {
  /** Dials every member that is not connected, at each of its addresses. */
  probe(options: OperationOptions): Promise<NetworkReport>
}
