import type { Log } from '../../../../protocol/environment.ts'
import { isWithin } from '../../../../protocol/names.ts'
import type { Neighbour, Neighbours } from '../../../../protocol/neighbours.ts'
import type { Direction } from '../../../../protocol/wire/messages.ts'
import type { Runtime } from '../../runtime.ts'
import type { SharedFolder } from '../shared-folder.ts'
import { SEALED_CHUNK_BYTES } from './format.ts'
import { MAX_PIECE_BYTES, MAX_PIECES_IN_FLIGHT } from './limits.ts'

export interface ParcelsInit extends Runtime {
  neighbours: Neighbours
  /** The added folders that take part in direct exchange, paused ones too. */
  folders(): Iterable<SharedFolder>
  log: Log
}

/** What all parts of a node's parcel exchange share. */
export interface ParcelContext extends ParcelsInit {
  /** Aborts when sync stops. */
  signal: AbortSignal
  /** Asks for another look, since there may be something new to do. */
  wake(): void
  /** Runs work that `stop` waits for, and then calls `wake`. */
  spawn(work: () => Promise<void>): void
}

/** The other members that may send and receive parcels. */
export function membersThatRead(neighbours: Neighbours): Neighbour[] {
  return neighbours.all.filter(({ role }) => role !== 'storage')
}

export function foldersSharing({ folders }: ParcelsInit, name: string): SharedFolder[] {
  return [...folders()].filter(({ isSharing, prefix }) => isSharing && isWithin(prefix, name))
}

/** How many chunks go in one request, and how many requests at once. Both follow the link. */
export function paceOf(neighbours: Neighbours, holderId: string, direction: Direction) {
  const { pieceBytes, batchBytes } = neighbours.paceOf(holderId, direction)
  const chunks = Math.max(1, Math.floor(Math.min(pieceBytes, MAX_PIECE_BYTES) / SEALED_CHUNK_BYTES))
  const width = Math.ceil(batchBytes / (chunks * SEALED_CHUNK_BYTES))
  return { chunks, width: Math.max(2, Math.min(width, MAX_PIECES_IN_FLIGHT)) }
}
