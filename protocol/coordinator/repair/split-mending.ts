import type { SplitReport } from '../../api.ts'
import { BusyError, DamagedError, StoreError } from '../../errors.ts'
import { MAX_MENDING_ROUNDS } from '../../limits.ts'
import { exists, holdsBody, movesAfter, successor, withoutBody } from '../../records.ts'
import { type ObjectRecord, RecordState } from '../../schema/index.ts'
import { sameBytes } from '../../support/bytes.ts'
import { defined } from '../../support/defined.ts'
import { randomId } from '../../support/ids.ts'
import { BodyReader } from '../body/body-reader.ts'
import { Faults } from '../body/faults.ts'
import { SnapshotGone } from '../body/symbol-fetch.ts'
import { hasArrived, movedAway, tombstone, withoutIntent } from '../consensus/rename-protocol.ts'
import { mergedState, scan } from '../consensus/scan.ts'
import { branchName, compareHistories, readEverywhere, type Split } from '../consensus/splits.ts'
import { type Operation, shapedFor } from '../context.ts'
import { Staging } from '../objects/staging.ts'
import { type Proposer, Transaction, Unneeded, unlessUnneeded } from '../objects/transaction.ts'
import { stagedRecord } from '../objects/write.ts'

/**
 * Ends a split and loses no content. The furthest branch keeps the name, and what each other branch ends in becomes an
 * object beside it. The name then gets a new body, since the peers' symbols of the old one no longer agree.
 */
export class SplitMending {
  readonly report: SplitReport
  readonly #objectId: string
  readonly #splitStep: number

  /** With `force`, a branch that cannot be read is given up. */
  constructor(
    private readonly operation: Operation,
    { branches }: Split,
    private readonly force = false,
  ) {
    const { objectId, step } = defined(branches.at(-1))
    this.#objectId = objectId
    this.#splitStep = step
    const named = branches.find(exists)
    this.report = { name: named ? operation.keyring.open(named).name : objectId, copies: [], mended: false }
  }

  /** What it cannot do is left for the next scrub, with the reason in the report. `splits` has the ids of all. */
  async run(splits: ReadonlyMap<string, unknown>): Promise<void> {
    const { context, signal } = this.operation
    try {
      // A write or a rename that gets in between moves a branch on, so each round finds the branches anew.
      for (let round = 0; ; round++) {
        const scanned = await readEverywhere(context, this.#objectId, signal)
        const { split } = await compareHistories(context, scanned, signal)
        // Finding none proves nothing if the peer that has the other branch has left meanwhile.
        this.report.mended = !split && mergedState(scanned).committed.historyFloor > this.#splitStep
        if (this.report.mended) return
        if (!split) throw new DamagedError('the peers that hold one of its branches are away')
        if (round === MAX_MENDING_ROUNDS) throw new BusyError('it keeps changing')
        const branches = await this.#withRenamesFinished(split.branches)
        await this.#renewRenamedBodies(split, splits)
        await this.#join(branches)
      }
    } catch (error) {
      if (!(error instanceof StoreError)) throw error
      this.report.problem = error.message
    }
  }

  async #join(branches: ObjectRecord[]): Promise<void> {
    const furthest = defined(branches[0])
    const isSameAs = (record: ObjectRecord) => (other: ObjectRecord) => sameBytes(other.sealed, record.sealed)
    for (const [index, record] of branches.entries()) {
      const isKept = index === 0 || branches.slice(0, index).some(isSameAs(record))
      if (exists(record) && !isKept) await this.#unlessLost(() => this.#keepCopy(record))
    }
    await this.operation.context.consensus.announce(furthest)
    const isRewritten = exists(furthest) && (await this.#unlessLost(() => this.#rewrite(branches, furthest)))
    if (!isRewritten) await this.#rewrite(branches, undefined)
  }

  async #keepCopy(record: ObjectRecord): Promise<void> {
    const { keyring } = this.operation
    const name = branchName(keyring.open(record).name, record)
    const transaction = new Transaction(this.operation, keyring.objectId(name))
    await transaction
      .run((base, writeId) => {
        // Another member, or an earlier try, has made it.
        if (base.version > 0) throw new Unneeded()
        return this.#stageCopy(transaction, base, writeId, record, name)
      })
      .catch(unlessUnneeded)
    if (!this.report.copies.includes(name)) this.report.copies.push(name)
  }

  /** Decides a step beyond all the branches, with the content of `kept`, or as a deletion. */
  async #rewrite(branches: ObjectRecord[], kept: ObjectRecord | undefined): Promise<void> {
    const { keyring } = this.operation
    const furthest = defined(branches[0])
    const transaction = new Transaction(this.operation, this.#objectId)
    const joined: ObjectRecord = {
      ...withoutBody(furthest),
      version: Math.max(...branches.map(({ version }) => version)),
      // A branch may have renamed the body away. The higher count keeps the peers from freeing it.
      moves: Math.max(...branches.map(movesAfter)),
      // The versions before are no longer one line, and this also shows the next scrub that the split is over.
      historyFloor: furthest.step + 1,
    }
    const isTombstone = !exists(furthest) && furthest.version > 0
    const attributes = isTombstone ? keyring.open(furthest).attributes : ''
    await transaction
      .runOnSplit((base, writeId) => {
        if (!branches.some((branch) => branch.step === furthest.step && branch.writeId === base.writeId))
          throw new Unneeded()
        if (!kept)
          return tombstone(this.operation, successor(joined, writeId), RecordState.DELETED, attributes)
        return this.#stageCopy(transaction, base, writeId, kept, keyring.open(kept).name, joined)
      })
      .catch(unlessUnneeded)
  }

  async #stageCopy(
    transaction: Transaction,
    base: ObjectRecord,
    writeId: string,
    original: ObjectRecord,
    name: string,
    previous = base,
  ): Promise<ObjectRecord> {
    const { context, keyring, signal } = this.operation
    const shaped = shapedFor(context, original)
    const reader = new BodyReader(shaped, keyring, original, { faults: new Faults(shaped, false), signal })
    const source = { open: () => reader.content(), size: reader.metadata.size }
    const init = { transaction, base, writeId, old: undefined, source, offset: undefined, onProgress() {} }
    const staged = await new Staging(this.operation, init).run().catch((error) => {
      throw error instanceof SnapshotGone
        ? new DamagedError('the content of one branch is no longer kept')
        : error
    })
    const metadata = { ...withoutIntent(reader.metadata), name, roots: staged.roots }
    return keyring.seal(stagedRecord(context, previous, staged), metadata)
  }

  /** One branch may have renamed a body that the other went on to change, or renamed elsewhere. Each name gets its own. */
  async #renewRenamedBodies({ records }: Split, splits: ReadonlyMap<string, unknown>): Promise<void> {
    const { context, keyring, signal } = this.operation
    if (!records.some(({ movingTo }) => movingTo) && new Set(records.map(({ moves }) => moves)).size === 1)
      return
    const isShared = (record: ObjectRecord) => records.some(({ bodyId }) => holdsBody(record, bodyId))
    for await (const scanned of scan(context, { signal })) {
      if (splits.has(scanned.objectId) || !isShared(mergedState(scanned).committed)) continue
      const transaction = new Transaction(this.operation, scanned.objectId)
      const renew: Proposer = (base, writeId) => {
        if (!isShared(base)) throw new Unneeded()
        return this.#stageCopy(transaction, base, writeId, base, keyring.open(base).name)
      }
      await this.#unlessLost(() => transaction.run(renew).catch(unlessUnneeded))
    }
  }

  /** Notes the end of each rename whose body has arrived, which the other branch may have kept from being decided. */
  async #withRenamesFinished(branches: ObjectRecord[]): Promise<ObjectRecord[]> {
    const { context, signal } = this.operation
    const finish = async (record: ObjectRecord) => {
      if (record.state !== RecordState.FROZEN) return record
      const target = await context.consensus.readSettled(defined(record.movingTo).objectId, signal)
      if (!hasArrived(record, target)) return record
      const moved = movedAway(this.operation, successor(record, randomId(context.random)))
      await context.consensus.announce(moved)
      return moved
    }
    return (await Promise.all(branches.map(finish))).sort((a, b) => b.step - a.step)
  }

  /** False if the content cannot be read, and may be given up. */
  async #unlessLost(work: () => Promise<unknown>): Promise<boolean> {
    try {
      await work()
      return true
    } catch (error) {
      if (this.force && error instanceof DamagedError) return false
      throw error
    }
  }
}
