import type { CodeParameters } from '../../api.ts'
import type { Clock } from '../../environment.ts'
import { BusyError, DamagedError, NotAllowedError, type StoreError, TooFewPeersError } from '../../errors.ts'
import { MAX_BALLOTS } from '../../limits.ts'
import type { Incarnations } from '../../rpc/incarnations.ts'
import type { Link } from '../../rpc/link.ts'
import type { Pieces } from '../../rpc/pieces.ts'
import { Poll } from '../../rpc/poll.ts'
import { RefusalReason } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import type { Transfer } from '../../traffic/transfer.ts'
import type { Answer, Direction, Kind, Question } from '../../wire/messages.ts'
import { Refusal } from '../../wire/refusal.ts'

export type Purpose = 'read' | 'write' | 'refresh'
/** `quorumSize` has their sizes. */
export type QuorumKind = Purpose | 'accept' | 'witness' | 'configurationWitness'

/** A slot, or the place of a peer that a reshape removes. It has no link while it is vacant. */
interface Seat {
  name: string
  link?: Link
}

/** The peers that hold symbols under one code. */
interface Group {
  code: CodeParameters
  /** By slot. */
  seats: readonly number[]
}

export interface QuorumInit {
  code: CodeParameters
  /** The n slots, and after them the peers that a reshape removes. */
  seats: readonly Seat[]
  ownSeat: number | undefined
  /** During a reshape. Every quorum must then be one of this group too. */
  former?: Group
  term: number
  incarnations?: Incarnations
  clock: Clock
}

function quorumSize({ r, w, n }: CodeParameters, quorum: QuorumKind): number {
  // Witnesses overlap every quorum that a peer was in. If 2r > n, r peers may have decided a configuration.
  const configurationWitness = n - (2 * r > n ? Math.min(r, w) : w) + 1
  return { read: r, accept: w, write: Math.max(r, w), refresh: n, witness: n - w + 1, configurationWitness }[
    quorum
  ]
}

/** The peers of one term. The seat of a peer that holds a symbol of the present code is its slot. */
export class Quorum {
  readonly code: CodeParameters
  /** Every seat, this node's own first. */
  readonly seats: number[]
  /** Those that are slots. */
  readonly slots: number[]
  readonly ownSlot: number | undefined
  readonly #groups: Group[]

  constructor(readonly init: QuorumInit) {
    const { code, seats, ownSeat, former } = init
    this.code = code
    this.seats = seats.map((_, index) => (index + (ownSeat ?? 0)) % seats.length)
    this.slots = this.seats.filter((seat) => seat < code.n)
    this.ownSlot = ownSeat !== undefined && ownSeat < code.n ? ownSeat : undefined
    this.#groups = former ? [{ code, seats: this.slots }, former] : [{ code, seats: this.slots }]
  }

  name(seat: number): string {
    return defined(this.init.seats[seat]).name
  }

  /** In the order of their seats. */
  names(seats: Iterable<number>): string[] {
    return [...seats].sort((a, b) => a - b).map((seat) => this.name(seat))
  }

  /** Undefined for a vacant seat. */
  link(seat: number): Link | undefined {
    return this.init.seats[seat]?.link
  }

  isResponsive(seat: number): boolean {
    return this.link(seat)?.responsive ?? false
  }

  offers(seat: number, kind: Kind): boolean {
    return this.link(seat)?.offers(kind) ?? false
  }

  /** To the furthest of the `count` nearest peers. */
  roundTripMs(count: number): number {
    const links = this.slots.flatMap((slot) => this.link(slot) ?? []).filter((link) => link.responsive)
    return links.map(({ roundTripMs }) => roundTripMs).sort((a, b) => a - b)[count - 1] ?? Infinity
  }

  /** Orders `among` for asking: this node's own seat, then those given, then the rest. Peers on a slow line move back. */
  preferring(given: Iterable<number>, among = this.slots, direction: Direction = 'download'): number[] {
    const present = [this.init.ownSeat ?? -1, ...given, ...among.filter((seat) => this.isResponsive(seat))]
    const quick = present.filter((seat) => !this.link(seat)?.isSlow(direction))
    return [...new Set([...quick, ...present, ...among])].filter((seat) => among.includes(seat))
  }

  /** The smallest piece or batch size among the links to these seats. */
  least(size: 'pieceBytes' | 'batchBytes', direction: Direction, seats: readonly number[]): number {
    const sizeFor = (seat: number) => this.link(seat)?.[size](direction) ?? Infinity
    return seats.reduce((least, seat) => Math.min(least, sizeFor(seat)), Infinity)
  }

  wouldHoldUp(seat: number, bytes: number): boolean {
    return this.link(seat)?.wouldHoldUp(bytes) ?? false
  }

  readonly isLate = (seat: number): boolean => this.link(seat)?.isLate ?? true

  ask<K extends Kind>(seat: number, kind: K, question: Question<K>, transfer?: Transfer): Promise<Answer<K>> {
    return this.link(seat)?.ask(kind, question, this.init.term, transfer) ?? revoked()
  }

  askInPieces<K extends 'stage' | 'symbol'>(
    seat: number,
    kind: K,
    pieces: Pieces<Question<K>>,
    transfer: Transfer,
  ): Promise<Answer<K>[]> {
    return this.link(seat)?.askInPieces(kind, pieces, this.init.term, transfer) ?? revoked()
  }

  /** A poll that has asked nobody yet. */
  poll<K extends Kind>(kind: K, question: Question<K>, seats = this.seats): Poll<Answer<K>> {
    return new Poll(seats, (seat) => this.ask(seat, kind, question), this.init.clock, this.isLate)
  }

  /** How many of these seats could go with a quorum left. Below 0: how many are lacking. */
  margin(seats: Iterable<number>, quorum: QuorumKind): number {
    let margin = Infinity
    const present = this.#groups.length > 1 ? [...seats] : seats
    for (const group of this.#groups)
      margin = Math.min(margin, countIn(group, present) - quorumSize(group.code, quorum))
    return margin
  }

  suffice(seats: Iterable<number>, quorum: QuorumKind): boolean {
    return this.margin(seats, quorum) >= 0
  }

  readonly canRead = (seats: Iterable<number>): boolean => this.suffice(seats, 'read')

  /** Asks everyone, and waits for enough answers. */
  quorum<K extends Kind>(kind: K, question: Question<K>, purpose: Purpose, signal?: AbortSignal) {
    return this.fromNewestIncarnations(async () => {
      const poll = this.poll(kind, question).askAll()
      if (!(await poll.until(() => this.suffice(poll.answers.keys(), purpose), signal)))
        throw this.shortage(poll.refusals, purpose)
      return poll
    })
  }

  /**
   * Gathers answers again if one of them told of a new incarnation, because another may have come from the copy of that
   * peer which it replaced. Asked again, that copy is shown the number, and refuses.
   */
  async fromNewestIncarnations<T>(gather: () => Promise<T>): Promise<T> {
    for (let attempt = 0; attempt < MAX_BALLOTS; attempt++) {
      const updates = this.init.incarnations?.updates
      const gathered = await gather()
      if (updates === this.init.incarnations?.updates) return gathered
    }
    throw new BusyError('the peers keep losing and regaining their votes; try again later')
  }

  /** The error for an operation that these refusals left with too few peers. */
  shortage(allRefusals: ReadonlyMap<number, Refusal>, purpose: Purpose): StoreError {
    const isShort = (group: Group) =>
      group.code.n - countIn(group, [...allRefusals.keys()]) < quorumSize(group.code, purpose)
    const group = this.#groups.find(isShort) ?? defined(this.#groups[0])
    const { r, n } = group.code
    const needed = quorumSize(group.code, purpose)
    const refusals = [...allRefusals].filter(([seat]) => group.seats.includes(seat)).sort(([a], [b]) => a - b)
    const seatsWith = (...reasons: RefusalReason[]) =>
      refusals.flatMap(([seat, { reason }]) => (reasons.includes(reason) ? [seat] : []))
    const away = seatsWith(RefusalReason.AWAY)
    const others = refusals.filter(([seat]) => !away.includes(seat))
    const which = group === this.init.former ? 'peers of the former code' : 'peers'
    const message = [
      `${n - refusals.length} of ${n} ${which} ${others.length > 0 ? 'able' : 'reachable'}, ${needed} needed to ${purpose}`,
      ...(away.length > 0 ? [`away: ${this.names(away).join(', ')}`] : []),
      ...others.map(([seat, refusal]) => `${this.name(seat)}: ${refusal.message}`),
    ].join('; ')

    if (seatsWith(RefusalReason.NOT_ALLOWED).length > n - needed) return new NotAllowedError(message)
    if (seatsWith(RefusalReason.DAMAGED).length > n - r) return new DamagedError(message)
    return new TooFewPeersError(message, this.names(allRefusals.keys()))
  }
}

function revoked(): Promise<never> {
  return Promise.reject(new Refusal(RefusalReason.FAILED, 'it was revoked'))
}

function countIn(group: Group, seats: Iterable<number>): number {
  let count = 0
  for (const seat of seats) if (group.seats.includes(seat)) count++
  return count
}
