import type { ScrubOptions } from '../../api.ts'
import { BusyError } from '../../errors.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { type MergedState, mergeStates } from '../../records.ts'
import type { Listed, PingReply } from '../../schema/index.ts'
import { forEach } from '../../support/waiting.ts'
import { pastRenames } from '../consensus/past-renames.ts'
import { hasCorruptCopy, hasIntactQuorum, mergedState, scan } from '../consensus/scan.ts'
import type { Context } from '../context.ts'
import { clashesIn, fence, generationAfter } from './fencing.ts'

/**
 * Gives a peer back the Paxos state that it has lost. First it fences r other peers, so that they refuse all older
 * ballots. Any ballot in which the peer voted then either can no longer win, or shows in what those peers hold.
 */
export class RecordRebuild {
  private constructor(
    private readonly context: Context,
    readonly seat: number,
    private readonly own: PingReply,
    private readonly generation: number,
    /** The peer may be given only what is read from these, after they were fenced. */
    private readonly fencedSeats: number[],
  ) {}

  static async begin(
    context: Context,
    seat: number,
    { force, signal }: ScrubOptions,
  ): Promise<RecordRebuild> {
    const { peers, clock } = context
    const others = peers.seats.filter((other) => other !== seat)
    const pings = await peers.poll('ping', {}, others).all(signal)
    // Asked last, so that it hears of any incarnation that the others have told of, and takes a higher one.
    const own = await peers.ask(seat, 'ping', {})
    if (own.rebuilding && !force && clashesIn(context, pings.answers).includes(seat))
      throw new BusyError(`${peers.name(seat)} may be running twice`)
    const generation = generationAfter([own, ...pings.answers.values()], clock)

    const returning = new Map([[seat, own]])
    const fences = await fence(peers, [...pings.answers.keys()], { generation, returning }, signal)
    if (!peers.canRead(fences.answers.keys()))
      throw peers.shortage(new Map([...pings.refusals, ...fences.refusals]), 'read')
    return new RecordRebuild(context, seat, own, generation, [...fences.answers.keys()])
  }

  async copyAll({ force, signal }: ScrubOptions): Promise<void> {
    const objects = scan(this.context, { everyOf: this.fencedSeats, withConfigurations: true, signal })
    await forEach(objects, 4 * OBJECTS_IN_FLIGHT, async (scanned) => {
      if (!hasIntactQuorum(this.context, scanned)) {
        try {
          return await this.copy(scanned.objectId, signal)
        } catch (error) {
          if (!force || !hasCorruptCopy(scanned)) throw error
        }
      }
      if ([...scanned.states.values()].some(Boolean)) await this.#give(mergedState(scanned), signal)
    })
  }

  /** Copies one object's state from the fenced peers. */
  async copy(objectId: string, signal?: AbortSignal): Promise<void> {
    const { peers } = this.context
    const poll = peers.poll('read', { objectId }, this.fencedSeats).askAll()
    if (!(await poll.until(() => peers.canRead(poll.answers.keys()), signal)))
      throw peers.shortage(poll.refusals, 'read')
    await this.#give(mergeStates(objectId, poll.answers.values()), signal)
  }

  /** `state` is merged from at least r fenced peers. */
  async #give(state: MergedState, signal?: AbortSignal): Promise<void> {
    const { context } = this
    const { objectId } = state.committed
    await this.#reinstate({ objectId, state })
    for await (const committed of pastRenames(context, state.committed, signal))
      await this.#reinstate({ objectId, state: { committed } })
  }

  async finish(): Promise<void> {
    await this.#reinstate(undefined)
  }

  /** With no object, it tells the peer that it has everything. */
  #reinstate(object: Listed | undefined) {
    const { context, seat, generation } = this
    const { runId } = this.own
    const incarnation = this.own.incarnation?.number
    return context.peers.ask(seat, 'reinstate', { runId, generation, incarnation, object, done: !object })
  }
}
