import { BusyError, DamagedError } from '../errors.ts'
import { IDLE_WRITER_MS, LEASE_RENEWAL_MS, MAX_WRITE_ATTEMPTS, STRAGGLER_WAIT_MS } from '../limits.ts'
import { isOutdated } from '../records.ts'
import type { Refusal } from '../refusal.ts'
import { type ObjectRecord, RefusalReason, UploadKind } from '../schema/index.ts'
import type { Keyring } from '../sealing/keyring.ts'
import { randomId } from '../support/ids.ts'
import { ignore } from '../support/waiting.ts'
import type { Turn } from './consensus.ts'
import type { Context } from './context.ts'
import { SnapshotGone } from './gather.ts'
import { finishMoves } from './moving.ts'
import type { Purpose } from './peers.ts'
import { proposeSwitch, type SwitchOptions } from './switching.ts'
import { Upload, UploadRefused } from './upload.ts'

/** Builds the record for the step after `base`, staging whatever it names. It may be called again. */
export type Proposer = (base: ObjectRecord, writeId: string) => Promise<ObjectRecord> | ObjectRecord

/** One operation's effort to change one object: it holds the lease, picks the peers and starts over. */
export class Change {
  readonly #holder: string
  /** Peers that have failed this change, and how often. */
  readonly #failures = new Map<number, { refusal: Refusal; count: number }>()
  #turn: Turn | undefined
  #upload: Upload | undefined
  #switchId: string | undefined
  #activeMs: number
  #cancelRenewal = ignore

  constructor(
    private readonly context: Context,
    private readonly keyring: Keyring,
    private readonly objectId: string,
    private readonly purpose: Purpose,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.#holder = context.consensus.newHolder()
    this.#activeMs = context.clock.elapsed()
  }

  /** The slots that have answered, quickest first. */
  get answered(): number[] {
    return [...(this.#turn?.poll.answers.keys() ?? [])]
  }

  /** Whether a peer could not take part because it has lost what the change builds on. */
  get metDamage(): boolean {
    return [...this.#failures.values()].some(({ refusal }) => refusal.reason === RefusalReason.DAMAGED)
  }

  /** Returns the committed record. Unless the error is `OutcomeUnknownError`, nothing changed. */
  async run(propose: Proposer): Promise<ObjectRecord> {
    this.#renewLater()
    try {
      for (let attempt = 0; attempt < MAX_WRITE_ATTEMPTS; attempt++) {
        const record = await this.#attempt(propose)
        if (record) return record
      }
      throw new BusyError('the object keeps changing under this write; try again later')
    } catch (error) {
      this.context.peers
        .poll('abandon', { objectId: this.objectId, holder: this.#holder, writeId: '' })
        .askAll()
      throw error
    } finally {
      this.#cancelRenewal()
    }
  }

  /** Like `run`, but a body of a former shape is switched first, in a step of its own. */
  async runSwitched(propose: Proposer, onStripe?: SwitchOptions['onStripe']): Promise<ObjectRecord> {
    const { context, keyring, signal } = this
    return this.run(async (base, writeId) => {
      if (!isOutdated(base, context.configuration)) return propose(base, writeId)
      const record = await proposeSwitch(context, keyring, this, { base, writeId }, { signal, onStripe })
      this.#switchId = writeId
      return record
    })
  }

  /** Says that content is flowing, so that the lease is worth renewing. */
  noteProgress(): void {
    this.#activeMs = this.context.clock.elapsed()
  }

  /** Picks the peers to stage at: exactly w for an update, else all that are there. */
  async openUpload(turn: {
    base: ObjectRecord
    writeId: string
    bodyId: string
    kind: UploadKind
  }): Promise<Upload> {
    const { peers, code } = this.context
    const poll = this.#turn?.poll
    if (!poll) throw new Error('an upload belongs to an attempt')
    const failuresOf = (slot: number) => this.#failures.get(slot)?.count ?? 0
    const able = (tolerated: number) =>
      peers
        .preferring(poll.answers.keys())
        .filter((slot) => poll.answers.has(slot) && failuresOf(slot) <= tolerated)
    const needed = turn.kind === UploadKind.REFRESH ? code.n : code.w

    // A peer that failed once gets another chance only if it cannot be done without.
    const tolerated = (await poll.until(() => able(0).length >= needed, this.signal)) ? 0 : 1
    if (turn.kind === UploadKind.CREATE || turn.kind === UploadKind.SWITCH) {
      const isHopeless = (slot: number) => !peers.isResponsive(slot) || failuresOf(slot) > tolerated
      await poll.until(() => [...poll.pending].every(isHopeless), this.signal, STRAGGLER_WAIT_MS)
    }
    const slots = able(tolerated)
    if (slots.length < needed) {
      const failed = [...this.#failures].filter(([slot]) => !slots.includes(slot))
      const refusals = new Map([
        ...poll.refusals,
        ...failed.map(([slot, { refusal }]) => [slot, refusal] as const),
      ])
      throw peers.shortage(refusals, this.purpose)
    }
    const chosen = turn.kind === UploadKind.UPDATE ? slots.slice(0, code.w) : slots
    this.#upload = new Upload(this.context, { slots: chosen, signal: this.signal, ...turn })
    return this.#upload
  }

  async #attempt(propose: Proposer): Promise<ObjectRecord | undefined> {
    const { consensus, random } = this.context
    this.#upload = undefined
    const turn = await consensus.begin(this.objectId, this.#holder, this.purpose, this.signal)
    this.#turn = turn
    this.noteProgress()
    if (await finishMoves(this.context, this.keyring, turn.base, this.signal)) return undefined

    let record: ObjectRecord
    try {
      record = await propose(turn.base, randomId(random))
      this.signal?.throwIfAborted()
    } catch (error) {
      this.#abandonUpload()
      if (await this.#isWorthRetrying(error, turn.base)) return undefined
      throw error
    }
    if (record.writeId === this.#switchId) {
      // Users see no switch, so its outcome is no news to them. The next attempt finds it out.
      if (!(await consensus.propose(turn, record, '').catch(() => true))) this.#abandonUpload()
      return undefined
    }
    if (await consensus.propose(turn, record, this.#holder)) return record
    this.#abandonUpload()
    return undefined
  }

  async #isWorthRetrying(error: unknown, base: ObjectRecord): Promise<boolean> {
    if (error instanceof UploadRefused) {
      const { slot, refusal } = error
      const count = (this.#failures.get(slot)?.count ?? 0) + 1
      if (refusal.reason !== RefusalReason.STALE) this.#failures.set(slot, { refusal, count })
      return true
    }
    if (error instanceof SnapshotGone) return true
    return (
      error instanceof DamagedError &&
      (await this.context.consensus.read(this.objectId, this.signal)).record.step > base.step
    )
  }

  #abandonUpload(): void {
    this.#upload?.abandon()
    this.#upload = undefined
  }

  #renewLater(): void {
    const { clock, peers } = this.context
    this.#cancelRenewal = clock.after(LEASE_RENEWAL_MS, () => {
      const holder = clock.elapsed() - this.#activeMs < IDLE_WRITER_MS ? this.#holder : ''
      peers
        .poll('hold', { objectId: this.objectId, holder, writeId: this.#upload?.init.writeId ?? '' })
        .askAll()
      this.#renewLater()
    })
  }
}

/** Thrown by a proposer that finds nothing left to do. */
export class Unneeded extends Error {}

export function unlessUnneeded(error: unknown): undefined {
  if (error instanceof Unneeded) return undefined
  throw error
}
