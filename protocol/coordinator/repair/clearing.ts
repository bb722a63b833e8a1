import type { ScrubOptions } from '../../api.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { compareBallots, isConfigurationId, type MergedState } from '../../records.ts'
import type { ObjectState, PingReply } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import { forEach } from '../../support/waiting.ts'
import type { Quorum, QuorumKind } from '../consensus/quorum.ts'
import { mergedState, type Scanned, scan } from '../consensus/scan.ts'
import type { Context } from '../context.ts'
import { clashesIn, fence, generationAfter, type Pings } from './fencing.ts'

/**
 * Gives doubted peers their votes back, and moves no content. Any n − w + 1 other peers, the witnesses, include one from
 * every write quorum that a doubted peer was in. So once they are fenced, their records show all that it can have
 * forgotten. It is given each record that it lacks, and if it lacks that record's symbol too, it asks to be rebuilt.
 *
 * Some configurations are decided by only r peers. A peer whose witnesses could have missed one of those is cleared
 * provisionally: it votes on objects, and on configurations only after a clearing with more witnesses.
 */
export class Clearing {
  /** By seat: the peers that may still be cleared. */
  readonly #suspects = new Map<number, PingReply>()
  /** Those of them that have too few witnesses to vote on configurations. */
  readonly #provisional = new Set<number>()
  /** The peers that wait to be rebuilt. They are there, but can tell nothing. */
  readonly #rebuilding: number[]
  readonly #witnesses: number[]

  private constructor(
    private readonly context: Context,
    private readonly pings: Pings,
    private readonly options: ScrubOptions,
  ) {
    const clashes = options.force ? [] : clashesIn(context, pings)
    this.#rebuilding = [...pings].flatMap(([seat, { rebuilding, doubted }]) =>
      rebuilding && !doubted ? seat : [],
    )
    this.#witnesses = [...pings.keys()].filter((seat) => !this.#rebuilding.includes(seat))
    for (const [seat, ping] of pings)
      if ((ping.doubted || ping.provisional) && !clashes.includes(seat)) this.#suspects.set(seat, ping)
    this.#dropUnwitnessed(this.#witnesses, [...pings.keys()])
  }

  /** Clears whom it can. `recent` are the answers to a ping of all peers. False if it tried one in vain. */
  static async run(context: Context, recent: Pings, options: ScrubOptions): Promise<boolean> {
    if (new Clearing(context, recent, options).#suspects.size === 0) return true
    // Those answers may have told of an incarnation that a doubted peer must first hear of, and outbid.
    const { answers } = await context.peers.poll('ping', {}, [...recent.keys()]).all(options.signal)
    return new Clearing(context, answers, options).#clear()
  }

  async #clear(): Promise<boolean> {
    const tried = this.#suspects.size
    if (tried === 0) return true
    const { context, pings } = this
    const { peers, log } = context
    const { signal } = this.options
    const generation = generationAfter(pings.values(), context.clock)
    const returning = this.#suspects
    const { answers } = await fence(
      peers,
      this.#witnesses,
      { generation, returning, asWitness: true },
      signal,
    )
    const fenced = [...answers.keys()]
    const heard = [...fenced, ...this.#rebuilding]
    this.#dropUnwitnessed(fenced, heard)

    const suffice = (seats: number[]) => seats.length === fenced.length
    const objects = scan(context, {
      everyOf: fenced,
      suffice,
      asWitness: true,
      withConfigurations: true,
      signal,
    })
    if (this.#suspects.size > 0)
      await forEach(this.#whileNeeded(objects), 4 * OBJECTS_IN_FLIGHT, (scanned) =>
        this.#compare(scanned, heard, generation),
      )

    const clear = async ([seat, { runId, incarnation }]: [number, PingReply]) => {
      const verdict = { done: true, onlyClears: true, provisional: this.#provisional.has(seat) }
      await peers.ask(seat, 'reinstate', { runId, generation, incarnation: incarnation?.number, ...verdict })
      log.info({ peer: peers.name(seat) }, 'cleared a doubted peer')
    }
    const results = await Promise.allSettled([...this.#suspects].map(clear))
    return results.filter(({ status }) => status === 'fulfilled').length === tried
  }

  /** The records of configurations come first, and a provisional peer needs no others. */
  async *#whileNeeded(objects: AsyncIterable<Scanned>): AsyncGenerator<Scanned> {
    for await (const scanned of objects) {
      const isAnyDoubted = [...this.#suspects.values()].some(({ doubted }) => doubted)
      if (!isAnyDoubted && !isConfigurationId(scanned.objectId)) return
      yield scanned
    }
  }

  async #compare(scanned: Scanned, heard: number[], generation: number): Promise<void> {
    const { objectId, states } = scanned
    const state = mergedState(scanned)
    const intact = [...states].flatMap(([seat, own]) => (own ? seat : []))
    // A peer whose own copy is corrupt does not vote on that object anyway.
    if (intact.length < states.size) this.#dropUnwitnessed(intact, heard, intact)
    const behind = [...this.#suspects].filter(
      ([seat, { doubted }]) =>
        (doubted || isConfigurationId(objectId)) &&
        intact.includes(seat) &&
        lacks(defined(states.get(seat)), state),
    )
    for (const [seat, { runId }] of behind) {
      await this.context.peers
        .ask(seat, 'reinstate', { runId, generation, object: { objectId, state }, done: false })
        .catch(() => this.#suspects.delete(seat))
    }
  }

  #dropUnwitnessed(witnesses: number[], heard: number[], among = [...this.#suspects.keys()]): void {
    const { peers } = this.context
    for (const seat of among) {
      const others = witnesses.filter((other) => other !== seat)
      const hasEnough = (quorum: QuorumKind) =>
        peers.suffice(others, quorum) || isEveryone(peers, heard) || this.options.force
      if (!hasEnough('configurationWitness')) this.#provisional.add(seat)
      const gains = this.#suspects.get(seat)?.doubted ? hasEnough('witness') : !this.#provisional.has(seat)
      if (!gains || !witnesses.includes(seat)) this.#suspects.delete(seat)
    }
  }
}

/** Whether the peers that are there could clear a doubted one. */
export function canWitness(peers: Quorum, present: number[], seat: number): boolean {
  const others = present.filter((other) => other !== seat)
  return peers.suffice(others, 'witness') || isEveryone(peers, [...others, seat])
}

/** With nobody left to wait for, too few witnesses have to do. A code with w = 1 never has enough. */
function isEveryone(peers: Quorum, heard: number[]): boolean {
  return peers.seats.every((seat) => heard.includes(seat) || !peers.link(seat))
}

function lacks(own: ObjectState, { committed, accepted, acceptedBallot }: MergedState): boolean {
  if ((own.committed?.step ?? 0) < committed.step) return true
  return accepted !== undefined && (!own.accepted || compareBallots(own.acceptedBallot, acceptedBallot) < 0)
}
