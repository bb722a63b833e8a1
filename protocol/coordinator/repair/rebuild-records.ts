import type { ScrubOptions } from '../../api.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { mergeStates } from '../../records.ts'
import type { ObjectState } from '../../schema/index.ts'
import { forEach } from '../../support/waiting.ts'
import { pastRenames } from '../consensus/past-renames.ts'
import { hasCorruptCopy, intactSeats, intactStates, scan } from '../consensus/scan.ts'
import type { Context } from '../context.ts'

/**
 * Gives a peer back the Paxos state that it has forgotten. It begins by fencing r other peers: any ballot
 * that the peer may have voted in is then either refused from now on, or visible in what they hold.
 */
export class RecordRebuild {
  private constructor(
    private readonly context: Context,
    readonly seat: number,
    private readonly runId: string,
    private readonly generation: number,
    /** The fenced seats. Only what is read from them, after this, may be given to the peer. */
    private readonly fencedSeats: number[],
  ) {}

  static async begin(context: Context, seat: number, signal?: AbortSignal): Promise<RecordRebuild> {
    const { peers, clock } = context
    const { runId, ...own } = await peers.ask(seat, 'ping', {})
    const others = peers.seats.filter((other) => other !== seat)
    const pings = await peers.poll('ping', {}, others).all(signal)
    // The time only guards against a generation that an interrupted fence left with peers now away.
    const known = [own, ...pings.answers.values()].map(({ generation }) => generation)
    const generation = Math.max(Math.floor(clock.now()), ...known) + 1

    const fences = await peers.poll('fence', { generation }, [...pings.answers.keys()]).all(signal)
    if (!peers.canRead(fences.answers.keys()))
      throw peers.shortage(new Map([...pings.refusals, ...fences.refusals]), 'read')
    return new RecordRebuild(context, seat, runId, generation, [...fences.answers.keys()])
  }

  async copyAll({ force, signal }: ScrubOptions): Promise<void> {
    const objects = scan(this.context, { everyOf: this.fencedSeats, withConfigurations: true, signal })
    await forEach(objects, 4 * OBJECTS_IN_FLIGHT, async (scanned) => {
      const states = intactStates(scanned)
      // With too few intact copies, the newest write may be in none of them.
      if (!this.context.peers.canRead(intactSeats(scanned))) {
        try {
          return await this.copy(scanned.objectId, signal)
        } catch (error) {
          if (!force || !hasCorruptCopy(scanned)) throw error
        }
      }
      if (states.length > 0) await this.#give(scanned.objectId, states, signal)
    })
  }

  /** Reads one object from the witnesses, and gives it. */
  async copy(objectId: string, signal?: AbortSignal): Promise<void> {
    const { peers } = this.context
    const poll = peers.poll('read', { objectId }, this.fencedSeats).askAll()
    if (!(await poll.until(() => peers.canRead(poll.answers.keys()), signal)))
      throw peers.shortage(poll.refusals, 'read')
    await this.#give(objectId, [...poll.answers.values()], signal)
  }

  /** `states` are those of at least r witnesses. */
  async #give(objectId: string, states: ObjectState[], signal?: AbortSignal): Promise<void> {
    const { context, runId, generation } = this
    const reinstate = (state: ObjectState) =>
      context.peers.ask(this.seat, 'reinstate', {
        runId,
        generation,
        object: { objectId, state },
        done: false,
      })
    const state = mergeStates(objectId, states)
    await reinstate(state)
    for await (const committed of pastRenames(context, state.committed, signal))
      await reinstate({ committed })
  }

  async finish(): Promise<void> {
    const { runId, generation } = this
    await this.context.peers.ask(this.seat, 'reinstate', { runId, generation, done: true })
  }
}
