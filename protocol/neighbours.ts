import type { Role } from './api.ts'
import type { Identity } from './environment.ts'
import type { Transfer } from './traffic/transfer.ts'
import type { Answer, Direction, NeighbourKind, Question } from './wire/messages.ts'

/** Another member, as this one sees it now. */
export interface Neighbour {
  id: string
  name: string
  role: Role
  /** It has been heard, and has not failed to answer since. */
  isReachable: boolean
  /** Whether its release knows this kind of request. */
  offers(kind: NeighbourKind): boolean
}

/** It throws a `Refusal` to turn the request down. The sender is a member whose role allows this kind. */
export type NeighbourHandler<K extends NeighbourKind> = (
  question: Question<K>,
  sender: Neighbour,
) => Answer<K> | Promise<Answer<K>>

/** Requests from one member to one other. They need no quorum and no key, and work before a store has all its peers. */
export interface Neighbours {
  readonly storeId: string
  readonly identity: Identity
  /** Absent once this member is revoked. */
  readonly self: { name: string; role: Role } | undefined
  /** The other members. One that is shut out is not among them. */
  readonly all: Neighbour[]
  /** Whether enough peers for a write answered the last round of heartbeats. */
  readonly hasWriteQuorum: boolean
  /** A member's answer in that round, if it gave one. This member answers too. Each round gives a new object. */
  heartbeatOf(memberId: string): { parcelsDigest?: number } | undefined
  /** What this node has sent to other members since it started. */
  readonly sentBytes: number
  /** Always settles. Rejects with a `Refusal`, whose reason is AWAY if no response came. */
  ask<K extends NeighbourKind>(
    memberId: string,
    kind: K,
    question: Question<K>,
    transfer?: Transfer,
  ): Promise<Answer<K>>
  /** The most bulk that should go in one request, and that one transfer should have under way. The round trip may be Infinity. */
  paceOf(
    memberId: string,
    direction: Direction,
  ): { pieceBytes: number; batchBytes: number; roundTripMs: number }
  /** Answers requests of this kind until the returned function is called. */
  serve<K extends NeighbourKind>(kind: K, handler: NeighbourHandler<K>): () => void
}
