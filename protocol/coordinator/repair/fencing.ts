/** The first step of giving a peer its vote back, by a rebuild or a clearing. */
import { mayCoordinate } from '../../configuration.ts'
import type { Clock } from '../../environment.ts'
import type { PingReply } from '../../schema/index.ts'
import type { Quorum } from '../consensus/quorum.ts'
import type { Context } from '../context.ts'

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
  const incarnations = [...returning.values()].flatMap(({ incarnation }) => incarnation ?? [])
  return peers.poll('fence', { ...rest, incarnations }, seats).all(signal)
}

/** Also above the time, because an interrupted fence may have left a higher generation on peers that are away now. */
export function generationAfter(pings: Iterable<PingReply>, clock: Clock): number {
  return Math.max(Math.floor(clock.now()), ...Array.from(pings, ({ generation }) => generation)) + 1
}

/**
 * The seats that may be running twice. Giving one of the two a vote would take it from the other, again and again. A
 * `storage` peer is believed only about the asker, or it could keep every peer from getting its vote back.
 */
export function clashesIn({ peers, configuration, clashes: heardHere }: Context, pings: Pings): number[] {
  const idOf = (seat: number) => peers.link(seat)?.member.id
  const isTrusted = (seat: number) =>
    configuration.members.some((member) => member.id === idOf(seat) && mayCoordinate(member))
  const isNamedBy = (seat: number, [teller, { clashes }]: [number, PingReply]) =>
    clashes.some(({ memberId }) => memberId === idOf(seat)) &&
    (seat === peers.init.ownSeat || isTrusted(teller))
  const own = heardHere?.().map(({ memberId }) => memberId) ?? []
  return peers.seats.filter(
    (seat) => own.includes(idOf(seat) ?? '') || [...pings].some((ping) => isNamedBy(seat, ping)),
  )
}
