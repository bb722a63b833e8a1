import type { Clock, Random } from '../../environment.ts'
import { BusyError, DamagedError, OutcomeUnknownError, StoreError, TooFewPeersError } from '../../errors.ts'
import {
  MAX_BACKOFF_MS,
  MAX_BALLOTS,
  MAX_LEASE_WAIT_MS,
  OUTCOME_RETRIES,
  OUTCOME_RETRY_MS,
} from '../../limits.ts'
import { compareBallots, mergeStates, successor } from '../../records.ts'
import type { Poll } from '../../rpc/poll.ts'
import { type Ballot, type ObjectRecord, type PrepareReply, RefusalReason } from '../../schema/index.ts'
import { randomBytes, randomId, sortable } from '../../support/ids.ts'
import { sleep } from '../../support/waiting.ts'
import type { Purpose, Quorum } from './quorum.ts'

/** What a read of an object's record found. */
export interface View {
  record: ObjectRecord
  /** Set if a newer record may have been decided: the error that kept the reader from finding out. */
  unsettled?: StoreError
  /** The seats that answered, quickest first. */
  answered: number[]
  /** The peers' records contradict each other, and `record` is just one of them. */
  isSplit?: boolean
}

/** A writer's chance at the step after `base`. */
export interface Turn {
  base: ObjectRecord
  /** Promised by r peers, none of which had accepted anything for that step. */
  ballot: Ballot
  poll: Poll<PrepareReply>
  isSplit?: boolean
}

/** Flexible Paxos on an object's record, one decision a step: r peers prepare, w accept. */
export class Consensus {
  #generation = 0
  /** Above every round seen for any object, so that a first ballot is seldom too low. */
  #round = 0

  constructor(
    private readonly peers: Quorum,
    private readonly clock: Clock,
    private readonly random: Random,
    /** Gives the consensus of the newest term. */
    private readonly latest: () => Consensus = () => this,
  ) {}

  /** The newest record. One that is accepted but not known committed is settled first. */
  async read(objectId: string, signal?: AbortSignal): Promise<View> {
    const poll = await this.peers.quorum('read', { objectId }, 'read', signal)
    const { committed, accepted, isSplit } = mergeStates(objectId, poll.answers.values())
    const answered = [...poll.answers.keys()]
    if (!accepted || isSplit) return { record: committed, answered, isSplit }
    try {
      return { record: await this.settle(committed, undefined, signal), answered }
    } catch (error) {
      if (error instanceof TooFewPeersError) return { record: committed, unsettled: error, answered }
      throw error
    }
  }

  /** Like `read`, but throws if a newer record may exist. For a caller that will decide something by the result. */
  async readSettled(objectId: string, signal?: AbortSignal): Promise<ObjectRecord> {
    const { record, unsettled, isSplit } = await this.read(objectId, signal)
    if (isSplit) throw splitError('an object')
    if (unsettled) throw unsettled
    return record
  }

  /**
   * Gets the step after `base` decided, as `fallback` if nothing was accepted for it, and returns the
   * newest record then known. With no fallback that may be `base`.
   */
  async settle(
    base: ObjectRecord,
    fallback: ObjectRecord | undefined,
    signal?: AbortSignal,
  ): Promise<ObjectRecord> {
    const newest = await this.#drive(base, fallback, { signal })
    // The record is decided already. The commit only saves the next reader from settling it again.
    if (newest.step > base.step) await this.#commit(newest, '', signal)
    return newest
  }

  /** Names an operation in leases. It sorts by age; a wrong clock only changes who goes first. */
  newHolder(): string {
    return sortable(this.clock.now()) + randomId(this.random).slice(14)
  }

  /** Reads the record and prepares the next step in one round trip, once older operations are through. */
  async begin(objectId: string, holder: string, purpose: Purpose, signal?: AbortSignal): Promise<Turn> {
    const deadlineMs = this.clock.elapsed() + MAX_LEASE_WAIT_MS
    for (let attempt = 0; this.clock.elapsed() < deadlineMs; attempt++) {
      const prepared = await this.#prepare(objectId, holder, purpose, signal)
      const { committed, accepted, ballot, leased, poll, isSplit } = prepared
      if (!leased && ballot && !accepted) return { base: committed, ballot, poll, isSplit }
      if (!leased && ballot) await this.settle(committed, undefined, signal)
      await this.#backOff(leased ? attempt + 1 : attempt, signal)
    }
    throw new BusyError('another write has kept the object busy for too long; try again later')
  }

  /**
   * Puts `record` to the vote. True once it is decided and w peers have noted that; false if it never can
   * be. It takes no signal: once an accept is out, giving up early could only leave the outcome unknown.
   */
  async propose({ base, ballot }: Turn, record: ObjectRecord, holder: string): Promise<boolean> {
    let consensus: Consensus = this
    for (let retries = 0; ; ) {
      try {
        // The record was sealed and staged for this term, so in a later term an empty step is proposed in its place.
        const fallback = consensus === this ? record : successor(base, randomId(this.random))
        const promised = consensus === this && retries === 0 ? ballot : undefined
        const newest = await consensus.#drive(base, fallback, { ballot: promised })
        const decided =
          newest.step === record.step ? newest : await consensus.decisionAt(record.objectId, record.step)
        if (decided.writeId !== record.writeId) return false
        await consensus.announce(newest, holder)
        return true
      } catch (error) {
        if (consensus === this.latest()) {
          if (retries++ === OUTCOME_RETRIES) throw outcomeUnknown(error)
          await sleep(this.clock, OUTCOME_RETRY_MS)
        }
        consensus = this.latest()
      }
    }
  }

  /** Returns once w peers have noted a decided record, so that any r peers show it. */
  async announce(record: ObjectRecord, holder = ''): Promise<void> {
    const { answers, refusals } = await this.#commit(record, holder)
    if (!this.peers.suffice(answers.keys(), 'accept')) throw this.peers.shortage(refusals, 'write')
  }

  /** The record that won a step. The caller must know that the step is decided. */
  async decisionAt(objectId: string, step: number): Promise<ObjectRecord> {
    const poll = this.peers.poll('history', { objectId, fromStep: step })
    const record = await poll.firstFound(({ records: [first] }) =>
      first?.record?.step === step ? first.record : undefined,
    )
    if (!record) throw new StoreError('no reachable peer remembers how the write was decided')
    return record
  }

  /** Uses `ballot` first, if one is given. */
  async #drive(
    base: ObjectRecord,
    fallback: ObjectRecord | undefined,
    { ballot, signal }: { ballot?: Ballot; signal?: AbortSignal },
  ): Promise<ObjectRecord> {
    if (ballot && fallback && (await this.#accept(base, fallback, ballot))) return fallback
    for (let attempt = 0; attempt < MAX_BALLOTS; attempt++) {
      await this.#backOff(attempt, signal)
      const prepared = await this.#prepare(base.objectId, '', 'write', signal)
      if (prepared.committed.step > base.step) return prepared.committed
      if (!prepared.ballot) continue
      const record = prepared.committed.step === base.step ? (prepared.accepted ?? fallback) : fallback
      if (!record) return base
      if (await this.#accept(base, record, prepared.ballot, signal)) return record
    }
    throw new BusyError('too many writers compete for the object; try again later')
  }

  async #prepare(objectId: string, holder: string, purpose: Purpose, signal?: AbortSignal) {
    const { term } = this.peers.init
    const ballot = {
      term: term === 1 ? 0 : term,
      generation: this.#generation,
      round: ++this.#round,
      proposer: randomId(this.random),
    }
    const poll = await this.peers.quorum('prepare', { objectId, ballot, holder }, purpose, signal)
    const replies = [...poll.answers.values()]
    const states = replies.flatMap(({ state }) => state ?? [])
    for (const { promised } of states) this.#outbid(promised)

    const promisers = [...poll.answers].filter(
      ([, { state }]) => compareBallots(state?.promised, ballot) === 0,
    )
    const promises = promisers.flatMap(([, { state }]) => state ?? [])
    return {
      // Absent if fewer than r peers promised.
      ballot: this.peers.canRead(promisers.map(([seat]) => seat)) ? ballot : undefined,
      leased: replies.some(({ leased }) => leased),
      poll,
      // Any peer can report a commit, but only a peer that promised this ballot counts for what was accepted.
      ...mergeStates(objectId, [...promises, ...states.map(({ committed }) => ({ committed }))]),
    }
  }

  async #accept(base: ObjectRecord, record: ObjectRecord, ballot: Ballot, signal?: AbortSignal) {
    const poll = this.peers.poll('accept', { base, record, ballot }).askAll()
    const accepted = () => [...poll.answers.keys()].filter((seat) => poll.answers.get(seat)?.accepted)
    const isChosen = () => this.peers.suffice(accepted(), 'accept')
    // Once outbid, starting over beats waiting for a peer that may be hung.
    const isOutbid = () =>
      accepted().length < poll.answers.size && this.peers.suffice(poll.answers.keys(), 'write')
    await poll.until(() => isChosen() || isOutbid(), signal)
    for (const { promised } of poll.answers.values()) this.#outbid(promised)
    // STALE means that a reshape is closing, and then the peers accept this record under no ballot.
    if (!isChosen() && poll.refusedWith(RefusalReason.STALE).length > 0)
      throw this.peers.shortage(poll.refusals, 'write')
    return isChosen()
  }

  async #commit(record: ObjectRecord, holder: string, signal?: AbortSignal) {
    const poll = this.peers.poll('commit', { record, holder }).askAll()
    await poll.until(() => this.peers.suffice(poll.answers.keys(), 'accept'), signal)
    return poll
  }

  #outbid(promised: Ballot | undefined): void {
    this.#generation = Math.max(this.#generation, promised?.generation ?? 0)
    this.#round = Math.max(this.#round, promised?.round ?? 0)
  }

  async #backOff(attempt: number, signal?: AbortSignal): Promise<void> {
    if (attempt === 0) return
    const jitter = randomBytes(this.random, 1).readUInt8() / 255
    await sleep(this.clock, jitter * Math.min(MAX_BACKOFF_MS, 4 * 2 ** attempt), signal)
  }
}

export function splitError(what: string): DamagedError {
  return new DamagedError(
    `${what} is split: since a disk was rolled back, the peers hold two different histories of it; ` +
      '"rwmesh scrub --repair" keeps both contents',
  )
}

export function outcomeUnknown(cause: unknown): OutcomeUnknownError {
  if (cause instanceof OutcomeUnknownError) return cause
  const reason = cause instanceof Error ? cause.message : String(cause)
  return new OutcomeUnknownError(
    `the change may or may not take effect (${reason}); read the object to find out`,
    { cause },
  )
}
