import type { PeerHealth, ScrubOptions, ScrubReport } from '../../api.ts'
import { DamagedError, TooFewPeersError } from '../../errors.ts'
import { MAX_PAGE_ENTRIES, MAX_WRITE_ATTEMPTS, OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { exists, holdersOf, isConfigurationId } from '../../records.ts'
import type { ObjectRecord } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { defined } from '../../support/defined.ts'
import { forEach, ignore } from '../../support/waiting.ts'
import { Faults } from '../body/faults.ts'
import { SnapshotGone } from '../body/symbol-fetch.ts'
import { verifyBody } from '../body/verify.ts'
import { currentView } from '../consensus/rename-protocol.ts'
import {
  committedStep,
  hasCorruptCopy,
  intactSeats,
  type Scanned,
  scan,
  slotsBehind,
} from '../consensus/scan.ts'
import { settleAnyProposal, viewOf } from '../consensus/views.ts'
import { type Context, shapedFor } from '../context.ts'
import { rebuildRecords, trustAsIs } from './rebuild.ts'
import { closeGaps } from './rebuild-check.ts'
import { RecordRebuild } from './rebuild-records.ts'

export interface ScrubInit extends ScrubOptions {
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
  /** The peers under rebuild that may yet get their vote. */
  readonly #rebuildingPeers = new Set<string>()
  /** The peers whose symbols may yet be had. */
  #expected: string[] = []
  /** The objects that are unreadable even with theirs, and at which step. */
  readonly #lost = new Map<string, number>()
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
    this.#report = { objects: 0, bytes: 0, peers, unreadable: [], healthy: true }
  }

  async run(): Promise<ScrubReport> {
    const { context } = this
    const { signal, pace, after, onChecked } = this.init
    const keyring = await context.keys.keyring('read', signal)
    const rebuilds = await this.#checkStanding()
    for (const { slot } of rebuilds) this.#rebuildingPeers.add(this.#health(slot).name)
    const objects = scan(context, {
      everyOf: context.peers.seats,
      withConfigurations: true,
      after: rebuilds.length > 0 ? '' : after,
      signal,
    })
    await forEach(objects, pace ? 1 : OBJECTS_IN_FLIGHT, async (scanned) => {
      if (await this.#checkObject(keyring, scanned)) this.#report.objects++
      await onChecked?.(scanned.objectId)
    })
    await closeGaps(context, keyring, {
      rebuildingPeers: this.#rebuildingPeers,
      lost: this.#lost,
      fill: (objectId, lacking) => this.#checkAgain(keyring, objectId, lacking),
      signal,
    })
    // Last, so that an interrupted rebuild is taken up again. A peer that votes counts as whole when another is removed.
    for (const rebuild of rebuilds) {
      const health = this.#health(rebuild.slot)
      if (!this.#rebuildingPeers.has(health.name) && !this.init.force) health.damaged = true
      else await this.#mend(rebuild.slot, () => rebuild.finish())
    }
    // The rebuilt peers' votes may be what those writes lacked.
    for (const objectId of rebuilds.length > 0 ? this.#unsettled.splice(0) : [])
      await this.#checkAgain(keyring, objectId)

    const report = this.#report
    report.unreadable = [...new Set(report.unreadable)].sort()
    report.healthy = report.unreadable.length === 0 && report.peers.every(({ damaged }) => !damaged)
    context.onScrubbed?.(report)
    return report
  }

  /** Finds the peers that were rolled back, and returns the rebuilds that have got their records back. */
  async #checkStanding(): Promise<RecordRebuild[]> {
    const { peers, code } = this.context
    const { repair, force, signal } = this.init
    const { answers } = await peers.poll('ping', {}).all(signal)
    const seated = peers.seats.filter((seat) => peers.init.seats[seat]?.link)
    this.#expected = peers.names(this.init.areAwayForGood ? answers.keys() : seated)
    const rolledBack = [...answers].flatMap(([slot, { rebuilding }]) => (rebuilding ? [slot] : []))
    for (const slot of answers.keys()) {
      Object.assign(this.#health(slot), { reachable: true, rolledBack: rolledBack.includes(slot) })
    }
    if (!peers.canRead(peers.seats.filter((seat) => !rolledBack.includes(seat)))) {
      if (!repair || !force) {
        const names = peers.names(rolledBack).join(', ')
        throw new DamagedError(
          `${names} were wiped or restored from backups, and ${code.r} other peers are needed to rebuild them; ` +
            '"scrub --repair --force" goes on with what they hold now, which may lose the latest writes',
        )
      }
      await trustAsIs(this.context, rolledBack, signal)
      return []
    }
    const rebuilds: RecordRebuild[] = []
    for (const slot of rolledBack) {
      await this.#mend(slot, async () => rebuilds.push(await rebuildRecords(this.context, slot, this.init)))
    }
    return rebuilds
  }

  /** `lacking` are peers that are known to have no symbol. Gives whether there is such an object. */
  async #checkObject(keyring: Keyring, scanned: Scanned, lacking: string[] = []): Promise<boolean> {
    const { context } = this
    const { signal, pace, onWhole } = this.init
    let label = scanned.objectId
    let faults: Faults | undefined
    try {
      await this.#mendRecords(scanned)
      if (isConfigurationId(scanned.objectId)) return false
      let record = await this.#settledRecord(keyring, scanned)
      await this.#updateRecords(scanned, record)
      for (let attempt = 0; exists(record) && attempt < MAX_WRITE_ATTEMPTS; attempt++) {
        label = keyring.open(record).name
        faults = this.#faultsOf(record, lacking)
        const isSettled = await this.#checkBody(keyring, record, faults)
        // A write that overtakes the check or the repair leaves the new version to be checked.
        const newest = isSettled
          ? record
          : (await currentView(context, keyring, record.objectId, signal)).record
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
      if (isForGood && this.#rebuildingPeers.size > 0)
        this.#lost.set(scanned.objectId, committedStep(scanned))
      if (this.#report.unreadable.length < MAX_PAGE_ENTRIES) this.#report.unreadable.push(label)
      return true
    }
  }

  async #checkAgain(keyring: Keyring, objectId: string, lacking?: string[]): Promise<void> {
    const { answers } = await this.context.peers.poll('read', { objectId }).all(this.init.signal)
    await this.#checkObject(keyring, { objectId, states: answers }, lacking)
  }

  /** A peer that has heard of a later write calls a question stale, and does not say that it lacks the symbol. */
  #faultsOf(record: ObjectRecord, lacking: string[]): Faults {
    const faults = new Faults(shapedFor(this.context, record), this.init.repair === true)
    const { peers } = faults.context
    for (const slot of holdersOf(record, peers.slots)) {
      if (lacking.includes(peers.name(slot))) faults.noteMissing(slot, record)
    }
    return faults
  }

  async #settledRecord(keyring: Keyring, scanned: Scanned): Promise<ObjectRecord> {
    const { context } = this
    const { signal } = this.init
    const postpone = (error: unknown) => {
      if (!(error instanceof TooFewPeersError)) throw error
      if (this.#unsettled.length < MAX_PAGE_ENTRIES) this.#unsettled.push(scanned.objectId)
    }
    await settleAnyProposal(context, scanned, signal).catch(postpone)
    try {
      return (await viewOf(context, keyring, scanned, signal)).record
    } catch (error) {
      // One rotten row must not end the scrub of all the others.
      if (!hasCorruptCopy(scanned) || context.peers.canRead(intactSeats(scanned))) throw error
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
      await verifyBody(keyring, record, {
        faults,
        gently: pace !== undefined,
        afterBatch,
        signal,
      })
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
      // Later questions show only that it has a symbol, not that it can read it.
      this.#rebuildingPeers.delete(peer.name)
    }
    for (const peer of isCurrent ? among(faults.unrepaired) : []) {
      peer.damaged = true
      this.#rebuildingPeers.delete(peer.name)
    }
  }

  async #mendRecords({ objectId, states }: Scanned): Promise<void> {
    const { signal } = this.init
    for (const [slot, state] of states) {
      if (state) continue
      this.#health(slot).corruptRecords++
      await this.#mend(slot, async () => {
        const recordRebuild =
          this.#recordRebuilds.get(slot) ?? RecordRebuild.begin(this.context, slot, signal)
        this.#recordRebuilds.set(slot, recordRebuild)
        await (await recordRebuild).copy(objectId, signal)
      })
    }
  }

  async #updateRecords(scanned: Scanned, record: ObjectRecord): Promise<void> {
    const behind = slotsBehind(scanned, record)
    for (const slot of behind) this.#health(slot).outdatedRecords++
    if (this.init.repair)
      await this.context.peers.poll('commit', { record, holder: '' }, behind).all(this.init.signal)
  }

  /** Runs a repair if repairs are wanted. Without one that works, the peer stays damaged. */
  async #mend(slot: number, repair: () => Promise<unknown>): Promise<void> {
    const isMended = this.init.repair && (await repair().then(() => true, ignore))
    this.init.signal?.throwIfAborted()
    if (!isMended) this.#health(slot).damaged = true
  }

  #health(slot: number): PeerHealth {
    return defined(this.#report.peers[slot])
  }
}
