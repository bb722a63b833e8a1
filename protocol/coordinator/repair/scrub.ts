import type { PeerHealth, ScrubOptions, ScrubReport } from '../../api.ts'
import { DamagedError, TooFewPeersError } from '../../errors.ts'
import { MAX_PAGE_ENTRIES, MAX_WRITE_ATTEMPTS, OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { exists, holdersOf, isConfigurationId } from '../../records.ts'
import { type ObjectRecord, RefusalReason } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { defined } from '../../support/defined.ts'
import { forEach, ignore } from '../../support/waiting.ts'
import type { Refusal } from '../../wire/refusal.ts'
import { Faults } from '../body/faults.ts'
import { SnapshotGone } from '../body/symbol-fetch.ts'
import { verifyBody } from '../body/verify.ts'
import type { View } from '../consensus/consensus.ts'
import {
  hasCorruptCopy,
  hasIntactQuorum,
  mergedState,
  type Scanned,
  scan,
  seatsBehind,
} from '../consensus/scan.ts'
import { compareHistories, type Split, tellBehind } from '../consensus/splits.ts'
import { currentView, settleAnyProposal, viewOf } from '../consensus/views.ts'
import { type Context, type Operation, shapedFor } from '../context.ts'
import { Clearing } from './clearing.ts'
import type { Pings } from './fencing.ts'
import { Rebuild, trustAsIs } from './rebuild.ts'
import { RecordRebuild } from './rebuild-records.ts'
import { SplitMending } from './split-mending.ts'

interface ScrubInit extends ScrubOptions {
  /** Awaited between pieces of work, which then run one at a time. */
  pace?: () => Promise<void>
  /** The peers that are away at the start will not be back, so a rebuild does not wait for their symbols. */
  areAwayForGood?: boolean
  /** Resumes an earlier scrub, which had checked the ids up to this one. */
  after?: string
  onChecked?: (objectId: string) => Promise<void>
  /** Called for each object that is whole. */
  onWhole?: (keyring: Keyring, record: ObjectRecord) => Promise<void>
}

/** Checks every record and every byte of every current symbol, on all reachable peers. */
export class Scrub {
  readonly #report: ScrubReport
  /** Objects whose newest record too few peers were there to settle, or to read. */
  readonly #unsettled: string[] = []
  /** By name: the peers that are there, or may come back with their symbols. */
  #expected: string[] = []
  readonly #rebuild: Rebuild
  /** By object id. */
  readonly #splits = new Map<string, SplitMending>()
  /** By seat, for the peers that have a corrupt record. */
  readonly #recordRebuilds = new Map<number, Promise<RecordRebuild>>()

  constructor(
    private readonly context: Context,
    private readonly init: ScrubInit,
  ) {
    const peers = context.peers.init.seats.map(({ name }) => ({
      name,
      reachable: false,
      rolledBack: false,
      corruptSymbols: 0,
      missingSymbols: 0,
      corruptRecords: 0,
      outdatedRecords: 0,
      damaged: false,
    }))
    this.#rebuild = new Rebuild(context, init)
    this.#report = { objects: 0, bytes: 0, peers, unreadable: [], healthy: true }
  }

  async run(): Promise<ScrubReport> {
    const { context } = this
    const { signal, pace, after, onChecked } = this.init
    const operation = { context, keyring: await context.keys.keyring('read', signal), signal }
    await this.#findRolledBack()
    const isRebuilding = this.#rebuild.seats.length > 0
    const objects = scan(context, {
      everyOf: context.peers.seats,
      withConfigurations: true,
      onRefusal: (seat, refusal) => this.#noteUnlisted(seat, refusal),
      after: isRebuilding ? '' : after,
      signal,
    })
    await forEach(objects, pace ? 1 : OBJECTS_IN_FLIGHT, async (scanned) => {
      if (await this.#checkObject(operation, scanned)) this.#report.objects++
      await onChecked?.(scanned.objectId)
    })
    await this.#rebuild.closeGaps(operation, (objectId, lacking) =>
      this.#checkAgain(operation, objectId, lacking),
    )
    for (const seat of this.#rebuild.seats) await this.#mend(seat, () => this.#rebuild.grantVote(seat))
    // Writes that had too few peers to settle may have enough now that the rebuilt peers vote.
    for (const objectId of isRebuilding ? this.#unsettled.splice(0) : [])
      await this.#checkAgain(operation, objectId)
    // Last, since a mend is a write, and may need the rebuilt peers' votes.
    for (const mending of this.init.repair ? this.#splits.values() : []) await mending.run(this.#splits)

    const report = this.#report
    const splits = [...this.#splits.values()].map((mending) => mending.report)
    if (splits.length > 0) report.splits = splits
    report.unreadable = [...new Set(report.unreadable)].sort()
    report.healthy =
      report.unreadable.length === 0 &&
      report.peers.every(({ damaged }) => !damaged) &&
      splits.every(({ mended }) => mended)
    context.onScrubbed?.(report)
    return report
  }

  /** Finds the peers that were wiped or restored from a backup, and begins to rebuild them. */
  async #findRolledBack(): Promise<void> {
    const { peers, code } = this.context
    const { repair, force, signal } = this.init
    const answers = await this.#pingAfterClearing()
    const seated = peers.seats.filter((seat) => peers.link(seat))
    this.#expected = peers.names(this.init.areAwayForGood ? answers.keys() : seated)
    const rolledBack = [...answers].flatMap(([seat, { rebuilding, doubted }]) =>
      rebuilding && !doubted ? seat : [],
    )
    for (const [seat, { doubted }] of answers) {
      Object.assign(this.#health(seat), { reachable: true, rolledBack: rolledBack.includes(seat) })
      // It may have been wiped, so the scrub must not end as if all were well.
      if (doubted) Object.assign(this.#health(seat), { reachable: false, doubted, damaged: true })
    }
    if (!peers.canRead(peers.seats.filter((seat) => !rolledBack.includes(seat)))) {
      if (!repair || !force) {
        const names = peers.names(rolledBack).join(', ')
        throw new DamagedError(
          `${names} were wiped or restored from backups, and ${code.r} other peers are needed to rebuild them; ` +
            '"scrub --repair --force" goes on with what they hold now, which may lose the latest writes',
        )
      }
      return trustAsIs(this.context, rolledBack, signal)
    }
    for (const seat of rolledBack) await this.#mend(seat, () => this.#rebuild.add(seat))
  }

  async #pingAfterClearing(): Promise<Pings> {
    const { force, signal } = this.init
    const ping = async (seats?: number[]) =>
      (await this.context.peers.poll('ping', {}, seats).all(signal)).answers
    const pings = await ping()
    if (![...pings.values()].some(({ doubted, provisional }) => doubted || provisional)) return pings
    await Clearing.run(this.context, pings, { force, signal })
    return ping([...pings.keys()])
  }

  /** A peer that gives no page of its records is not checked. If its disk is why, that is damage. */
  #noteUnlisted(seat: number, { reason, message }: Refusal): void {
    const health = this.#health(seat)
    if (health.rolledBack || !this.context.peers.link(seat)) return
    health.reachable = false
    if (reason === RefusalReason.DAMAGED || reason === RefusalReason.FAILED)
      Object.assign(health, { damaged: true, failure: message })
  }

  /** `lacking` are peers that are known to have no symbol. Gives whether there is such an object. */
  async #checkObject(operation: Operation, scanned: Scanned, lacking: string[] = []): Promise<boolean> {
    const { keyring } = operation
    const { pace, onWhole } = this.init
    let label = scanned.objectId
    let faults: Faults | undefined
    try {
      await this.#mendRecords(scanned)
      if (isConfigurationId(scanned.objectId)) return false
      const { split, isOneBranch } = await compareHistories(this.context, scanned, this.init.signal)
      if (split) {
        this.#noteSplit(operation, scanned, split)
        return true
      }
      let { record, unsettled } = await this.#settledView(operation, scanned)
      // An unsettled view may show the end of a rename that was never decided, which no peer must learn.
      await this.#updateRecords(scanned, unsettled ? mergedState(scanned).committed : record, isOneBranch)
      for (let attempt = 0; exists(record) && attempt < MAX_WRITE_ATTEMPTS; attempt++) {
        label = keyring.open(record).name
        faults = this.#faultsOf(record, lacking)
        const isSettled = await this.#checkBody(keyring, record, faults)
        // A write that overtakes the check or the repair leaves the new version to be checked.
        const newest = isSettled ? record : (await currentView(operation, record.objectId)).record
        if (newest.step === record.step || !exists(newest)) {
          this.#count(faults, newest.step === record.step)
          if (faults.slots.size === 0) await onWhole?.(keyring, record)
          break
        }
        this.#count(faults, false)
        record = newest
      }
      await pace?.()
      return exists(record)
    } catch (error) {
      if (!(error instanceof DamagedError)) throw error
      const unheard = faults?.context.peers.names(faults.unheard) ?? []
      const isForGood = !unheard.some((name) => this.#expected.includes(name))
      if (isForGood) this.#rebuild.noteLost(scanned)
      if (this.#report.unreadable.length < MAX_PAGE_ENTRIES) this.#report.unreadable.push(label)
      return true
    }
  }

  /** A split object gets no other repair, which could overwrite one branch with the other. */
  #noteSplit(operation: Operation, scanned: Scanned, split: Split): void {
    const { objectId } = scanned
    this.context.log.error({ objectId }, 'the peers hold two histories of an object')
    this.#rebuild.noteLost(scanned)
    if (this.#splits.size < MAX_PAGE_ENTRIES)
      this.#splits.set(objectId, new SplitMending(operation, split, this.init.force))
  }

  async #checkAgain(operation: Operation, objectId: string, lacking?: string[]): Promise<void> {
    const { answers } = await this.context.peers.poll('read', { objectId }).all(this.init.signal)
    await this.#checkObject(operation, { objectId, states: answers }, lacking)
  }

  /** Marks the `lacking` peers in advance: one that knows of a later write answers STALE, which hides the loss. */
  #faultsOf(record: ObjectRecord, lacking: string[]): Faults {
    const faults = new Faults(shapedFor(this.context, record), this.init.repair === true)
    const { peers } = faults.context
    for (const slot of holdersOf(record, peers.slots)) {
      if (lacking.includes(peers.name(slot))) faults.noteMissing(slot, record)
    }
    return faults
  }

  async #settledView(operation: Operation, scanned: Scanned): Promise<View> {
    const postpone = (error: unknown) => {
      if (!(error instanceof TooFewPeersError)) throw error
      if (this.#unsettled.length < MAX_PAGE_ENTRIES) this.#unsettled.push(scanned.objectId)
    }
    await settleAnyProposal(operation, scanned).catch(postpone)
    try {
      return await viewOf(operation, scanned)
    } catch (error) {
      // One corrupt record must not end the scrub of all the other objects.
      if (!hasCorruptCopy(scanned) || hasIntactQuorum(this.context, scanned)) throw error
      postpone(error)
      throw new DamagedError('too few copies of its record are intact')
    }
  }

  /** Returns false if something is left undone. */
  async #checkBody(keyring: Keyring, record: ObjectRecord, faults: Faults): Promise<boolean> {
    const { signal, pace, onProgress } = this.init
    const afterBatch = async (contentBytes: number) => {
      this.#report.bytes += contentBytes
      onProgress?.({ doneBytes: this.#report.bytes })
      await pace?.()
    }
    try {
      await verifyBody(keyring, record, { faults, gently: pace !== undefined, afterBatch, signal })
      return faults.unrepaired.size === 0
    } catch (error) {
      if (error instanceof SnapshotGone) return false
      this.#count(faults, true)
      throw error
    }
  }

  #count(faults: Faults, isCurrent: boolean): void {
    const among = (slots: Set<number>) => {
      const names = faults.context.peers.names(slots)
      return this.#report.peers.filter(({ name }) => names.includes(name))
    }
    for (const peer of among(faults.corrupt)) peer.corruptSymbols++
    for (const peer of among(faults.missing)) peer.missingSymbols++
    for (const peer of among(faults.unheard)) {
      peer.reachable = false
      // The rebuild's own checks would show only that the peer has a symbol, not that its bytes are right.
      this.#rebuild.giveUpOn(peer.name)
    }
    for (const peer of isCurrent ? among(faults.unrepaired) : []) {
      peer.damaged = true
      this.#rebuild.giveUpOn(peer.name)
    }
  }

  async #mendRecords({ objectId, states }: Scanned): Promise<void> {
    const { signal } = this.init
    for (const [seat, state] of states) {
      if (state) continue
      this.#health(seat).corruptRecords++
      await this.#mend(seat, async () => {
        const recordRebuild =
          this.#recordRebuilds.get(seat) ?? RecordRebuild.begin(this.context, seat, { signal })
        this.#recordRebuilds.set(seat, recordRebuild)
        await (await recordRebuild).copy(objectId, signal)
      })
    }
  }

  async #updateRecords(scanned: Scanned, record: ObjectRecord, isOneBranch?: boolean): Promise<void> {
    for (const seat of seatsBehind(scanned, record)) this.#health(seat).outdatedRecords++
    if (this.init.repair) await tellBehind(this.context, scanned, { record, isOneBranch }, this.init.signal)
  }

  /** Runs the repair if the scrub repairs. Otherwise, or if it fails, the peer is reported as damaged. */
  async #mend(seat: number, repair: () => Promise<unknown>): Promise<void> {
    const isMended = this.init.repair && (await repair().then(() => true, ignore))
    this.init.signal?.throwIfAborted()
    if (!isMended) this.#health(seat).damaged = true
  }

  #health(seat: number): PeerHealth {
    return defined(this.#report.peers[seat])
  }
}
