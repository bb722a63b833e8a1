import { BusyError, DamagedError } from '../../errors.ts'
import {
  IDLE_UPLOAD_MS,
  IDLE_WRITER_MS,
  LEASE_MS,
  LEASE_RENEWAL_MS,
  MAX_RESUME_WAIT_MS,
  MAX_WRITE_ATTEMPTS,
  RESUME_RETRY_MS,
  STRAGGLER_WAIT_MS,
} from '../../limits.ts'
import { isOutdated } from '../../records.ts'
import { Poll } from '../../rpc/poll.ts'
import { type CheckpointRow, type ObjectRecord, RefusalReason, UploadKind } from '../../schema/index.ts'
import { randomId } from '../../support/ids.ts'
import { ignore, sleep } from '../../support/waiting.ts'
import { Transfer } from '../../traffic/transfer.ts'
import type { Refusal } from '../../wire/refusal.ts'
import { SnapshotGone } from '../body/symbol-fetch.ts'
import { Upload, type UploadInit, UploadRefused } from '../body/upload.ts'
import { splitError, type Turn } from '../consensus/consensus.ts'
import type { Purpose } from '../consensus/quorum.ts'
import { finishMoves } from '../consensus/rename-protocol.ts'
import type { Operation } from '../context.ts'
import { SourceUsedUp } from './source.ts'
import { proposeSwitch } from './switching.ts'

/**
 * How often a peer may fail without progress before the upload stops resuming. Being away gets more tries, since this
 * node's own link may be the cause.
 */
const FAILURES_TO_RESUME = { away: 4, refused: 1 }

const PASSING = [RefusalReason.AWAY, RefusalReason.BUSY]

/** Builds the record for the step after `base`, staging whatever it names. It may be called again. */
export type Proposer = (base: ObjectRecord, writeId: string) => Promise<ObjectRecord> | ObjectRecord

interface Failure {
  refusal: Refusal
  count: number
}

/** Changes one object: holds its lease, picks the peers, and starts again after a conflict or a failed peer. */
export class Transaction {
  readonly #holder: string
  /** By slot: the peers that have failed this transaction, and how often. */
  readonly #failures = new Map<number, Failure>()
  /** By slot. An upload fails with its first refusal, but the user should hear of every full disk. */
  readonly #fullDisks = new Map<number, Refusal>()
  #turn: Turn | undefined
  #upload: Upload | undefined
  #switchId: string | undefined
  #activeMs: number
  #cancelRenewal = ignore
  #renewedMs: number
  #attempts = 0
  #mendsSplit = false

  constructor(
    readonly operation: Operation,
    private readonly objectId: string,
    private readonly purpose: Purpose = 'write',
    readonly transfer = new Transfer(),
  ) {
    this.#holder = operation.context.consensus.newHolder()
    this.#activeMs = this.#renewedMs = operation.context.clock.elapsed()
  }

  /** The seats that have answered, quickest first. */
  get answered(): number[] {
    return [...(this.#turn?.poll.answers.keys() ?? [])]
  }

  /** Whether a peer could not take part because it has lost the symbol that the write builds on. */
  get metDamage(): boolean {
    return [...this.#failures.values()].some(({ refusal }) => refusal.reason === RefusalReason.DAMAGED)
  }

  /** Returns the committed record. Unless the error is `OutcomeUnknownError`, nothing changed. */
  async run(propose: Proposer): Promise<ObjectRecord> {
    this.#renewLater()
    try {
      while (this.#attempts++ < MAX_WRITE_ATTEMPTS) {
        const record = await this.#attempt(propose)
        if (record) return record
      }
      throw new BusyError('the object keeps changing under this write; try again later')
    } catch (error) {
      const abandonment = { objectId: this.objectId, holder: this.#holder, writeId: '' }
      this.operation.context.peers.poll('abandon', abandonment).askAll()
      throw error
    } finally {
      this.#cancelRenewal()
      this.transfer.isOver = true
    }
  }

  /** Like `run`, but a body of a former shape is switched first, in a step of its own. */
  async runSwitched(propose: Proposer, onStripe?: (bytes: number) => void): Promise<ObjectRecord> {
    return this.run(async (base, writeId) => {
      if (!isOutdated(base, this.operation.context.configuration)) return propose(base, writeId)
      const record = await proposeSwitch(this, base, writeId, onStripe)
      this.#switchId = writeId
      return record
    })
  }

  /** Like `run`, for the one write that may follow contradicting records. */
  runOnSplit(propose: Proposer): Promise<ObjectRecord> {
    this.#mendsSplit = true
    return this.run(propose)
  }

  /** Says that content is flowing, so that the lease is worth renewing. */
  noteProgress(): void {
    this.#activeMs = this.operation.context.clock.elapsed()
  }

  /** Picks the peers to stage at: exactly w for an update, else all that are there and can keep up. */
  async openUpload(
    turn: Pick<UploadInit, 'base' | 'writeId' | 'bodyId' | 'kind' | 'growthBytes'>,
  ): Promise<Upload> {
    const { peers, code } = this.operation.context
    const poll = this.#turn?.poll
    if (!poll) throw new Error('an upload belongs to an attempt')
    const failuresOf = (slot: number) => this.#failures.get(slot)?.count ?? 0
    const able = (tolerated: number) =>
      peers
        .preferring(poll.answers.keys(), peers.slots, 'upload')
        .filter((slot) => poll.answers.has(slot) && failuresOf(slot) <= tolerated)
    const needed = turn.kind === UploadKind.REFRESH ? code.n : code.w

    // A peer that failed once gets another chance only if it cannot be done without.
    const tolerated = (await poll.until(() => able(0).length >= needed, this.operation.signal)) ? 0 : 1
    if (turn.kind === UploadKind.CREATE || turn.kind === UploadKind.SWITCH) {
      const isHopeless = (slot: number) => !peers.isResponsive(slot) || failuresOf(slot) > tolerated
      await poll.until(() => [...poll.pending].every(isHopeless), this.operation.signal, STRAGGLER_WAIT_MS)
    }
    const slots = able(tolerated)
    if (slots.length < needed) {
      const refusals = new Map([...this.#fullDisks, ...poll.refusals])
      for (const [slot, { refusal }] of this.#failures) if (!slots.includes(slot)) refusals.set(slot, refusal)
      throw peers.shortage(refusals, this.purpose)
    }
    const isWanted = (slot: number) =>
      turn.kind === UploadKind.CREATE
        ? !peers.wouldHoldUp(slot, this.transfer.bytes / code.k)
        : turn.kind !== UploadKind.UPDATE
    const chosen = slots.filter((slot, place) => place < code.w || isWanted(slot))
    return this.#newUpload({ slots: chosen, ...turn })
  }

  /**
   * Resumes an interrupted upload, or gives nothing if one of its peers cannot. It waits for an absent peer as long as
   * the upload has taken so far, which costs at most twice as much as the better of waiting and starting again.
   */
  async resumeUpload(turn: Pick<UploadInit, 'base' | 'kind'>, from: CheckpointRow) {
    const { peers, clock } = this.operation.context
    const slots = from.peers.map(({ slot }) => slot)
    const isWornOut = ([slot, { refusal, count }]: [number, Failure]) =>
      slots.includes(slot) &&
      count > FAILURES_TO_RESUME[refusal.reason === RefusalReason.AWAY ? 'away' : 'refused']
    if ([...this.#failures].some(isWornOut)) return undefined

    const upload = this.#newUpload({ ...turn, writeId: from.writeId, bodyId: from.bodyId, slots, from })
    const deadlineMs = clock.elapsed() + Math.min(from.spentMs, MAX_RESUME_WAIT_MS)
    for (let lacking = slots; ; ) {
      const poll = new Poll(lacking, (slot) => upload.resumeAt(slot), clock)
      const { refusals } = await poll.all(this.operation.signal)
      if (refusals.size === 0) return upload
      if ([...refusals.values()].some(({ reason }) => !PASSING.includes(reason))) break
      // If it is this node that is cut off, the write fails here, and keeps its checkpoint.
      await peers.quorum('ping', {}, this.purpose, this.operation.signal)
      if (clock.elapsed() >= deadlineMs) {
        for (const [slot, refusal] of refusals) this.#failures.set(slot, { refusal, count: 1 })
        break
      }
      lacking = [...refusals.keys()]
      await sleep(clock, RESUME_RETRY_MS, this.operation.signal)
    }
    this.#upload = undefined
    return undefined
  }

  #newUpload(init: Omit<UploadInit, 'transfer' | 'signal'>): Upload {
    const { context, signal } = this.operation
    const onRefused = (slot: number, refusal: Refusal) => {
      if (refusal.reason === RefusalReason.DISK_FULL) this.#fullDisks.set(slot, refusal)
    }
    this.#upload = new Upload(context, { transfer: this.transfer, signal, onRefused, ...init })
    return this.#upload
  }

  async #attempt(propose: Proposer): Promise<ObjectRecord | undefined> {
    const { consensus, random } = this.operation.context
    this.#upload = undefined
    const turn = await consensus.begin(this.objectId, this.#holder, this.purpose, this.operation.signal)
    this.#turn = turn
    this.noteProgress()
    if (turn.isSplit && !this.#mendsSplit) throw splitError('the object')
    if (await finishMoves(this.operation, turn.base)) return undefined

    let record: ObjectRecord
    try {
      record = await propose(turn.base, randomId(random))
      this.operation.signal?.throwIfAborted()
    } catch (error) {
      this.#interruptUpload()
      if (await this.#isWorthRetrying(error, turn.base)) return undefined
      if (error instanceof SourceUsedUp) for (const cause of this.#causes) error.message += `; ${cause}`
      throw error
    }
    if (record.writeId === this.#switchId) {
      // A switch changes no content, so an unknown outcome is no error. The next attempt reads the result.
      if (!(await consensus.propose(turn, record, '').catch(() => true))) this.#takeUpload()?.abandon()
      return undefined
    }
    if (!(await consensus.propose(turn, record, this.#holder))) return void this.#takeUpload()?.abandon()
    this.#takeUpload()?.forget()
    return record
  }

  async #isWorthRetrying(error: unknown, base: ObjectRecord): Promise<boolean> {
    if (error instanceof UploadRefused) {
      const { slot, refusal } = error
      const count = (this.#failures.get(slot)?.count ?? 0) + 1
      if (refusal.reason !== RefusalReason.STALE) this.#failures.set(slot, { refusal, count })
      return true
    }
    if (error instanceof SnapshotGone) return true
    const { context, signal } = this.operation
    if (!(error instanceof DamagedError)) return false
    return (await context.consensus.read(this.objectId, signal)).record.step > base.step
  }

  /** Why peers have failed this transaction. */
  get #causes(): string[] {
    const refusals = new Map(this.#fullDisks)
    for (const [slot, { refusal }] of this.#failures) refusals.set(slot, refusal)
    return [...refusals].map(
      ([slot, { message }]) => `${this.operation.context.peers.name(slot)}: ${message}`,
    )
  }

  #takeUpload(): Upload | undefined {
    const upload = this.#upload
    this.#upload = undefined
    return upload
  }

  #interruptUpload(): void {
    const upload = this.#takeUpload()
    if (!upload?.interrupt() || !upload.hasAdvanced || !upload.init.from) return
    // The resumed upload reached a new checkpoint, so forget its failures. A long upload then survives any number of
    // brief ones.
    for (const slot of upload.init.slots) this.#failures.delete(slot)
    this.#attempts = 0
  }

  #renewLater(): void {
    const { sentPieces } = this.transfer
    this.#cancelRenewal = this.operation.context.clock.after(LEASE_RENEWAL_MS, () => {
      const hasMoved = this.transfer.sentPieces > sentPieces
      if (hasMoved || this.transfer.isWaiting) this.noteProgress()
      if (this.#turn) this.#renew(this.transfer.isWaiting && !hasMoved)
      this.#renewLater()
    })
  }

  /** Renews as seldom as possible, because the renewals of a few hundred writes could fill a slow link by themselves. */
  #renew(isWaiting: boolean): void {
    const { clock, peers } = this.operation.context
    const nowMs = clock.elapsed()
    const hasNothingToLose = isWaiting && !this.#upload?.hasCrossedLink
    const wantsLease = !hasNothingToLose && nowMs - this.#activeMs < IDLE_WRITER_MS
    // Without the lease, a renewal only keeps the upload open.
    const pauseMs = !wantsLease ? IDLE_UPLOAD_MS / 4 : isWaiting ? LEASE_MS / 2 : 0
    if (nowMs - this.#renewedMs < pauseMs) return
    this.#renewedMs = nowMs
    const tellsAll = wantsLease || this.#upload?.hasCrossedLink
    const seats = peers.seats.filter((seat) => tellsAll || seat === peers.ownSlot)
    const [holder, writeId] = [wantsLease ? this.#holder : '', this.#upload?.init.writeId ?? '']
    peers.poll('hold', { objectId: this.objectId, holder, writeId }, seats).askAll()
  }
}

/** Thrown by a proposer that finds nothing left to do. */
export class Unneeded extends Error {}

export function unlessUnneeded(error: unknown): undefined {
  if (error instanceof Unneeded) return undefined
  throw error
}
