/** The first step of giving a peer its vote back, by a rebuild or a clearing. */
import type { Clock } from '../../environment.ts'
import type { PingReply } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import type { Quorum } from '../consensus/quorum.ts'

/** By seat. */
export type Pings = ReadonlyMap<number, PingReply>

interface Fence {
  generation: number
  /** The peers that are to vote again. */
  returning: Pings
  /** Doubted peers are fenced too. */
  asWitness?: boolean
}

/** Has the peers refuse all earlier generations, and note the incarnations in which the returning peers will vote. */
export function fence(peers: Quorum, seats: number[], { returning, ...rest }: Fence, signal?: AbortSignal) {
  const incarnations = [...returning].flatMap(([seat, { incarnation }]) =>
    incarnation ? { memberId: defined(peers.link(seat)).member.id, number: incarnation } : [],
  )
  return peers.poll('fence', { ...rest, incarnations }, seats).all(signal)
}

/** Also above the time, because an interrupted fence may have left a higher generation on peers that are away now. */
export function generationAfter(pings: Iterable<PingReply>, clock: Clock): number {
  return Math.max(Math.floor(clock.now()), ...Array.from(pings, ({ generation }) => generation)) + 1
}

/** The seats that may be running twice. Giving one of the two a vote would take it from the other, again and again. */
export function clashesIn(peers: Quorum, pings: Pings): number[] {
  const ids = new Set([...pings.values()].flatMap(({ clashes }) => clashes.map(({ memberId }) => memberId)))
  return peers.seats.filter((seat) => ids.has(peers.link(seat)?.member.id ?? ''))
}
