import { RefusalReason } from '../../../../protocol/schema/index.ts'
import { Refusal } from '../../../../protocol/wire/refusal.ts'
import { StaleError } from '../../errors.ts'
import { batchesFor, type PlannedBatch } from './batches.ts'
import type { Cards } from './cards.ts'
import type { ParcelContext } from './context.ts'
import { contentBytesOf } from './format.ts'
import type { HolderView } from './holder-view.ts'
import { AUTHOR_FIRST_MS, COPIES, PARCELS_PER_PLAN, UNSTORED_MS } from './limits.ts'
import { isCoveredAt, Needs, type Unstored } from './needs.ts'
import { Pauses } from './pauses.ts'
import { ParcelUpload } from './upload.ts'

type Lane = 'small' | 'large'

/** Leaves unstored edits with holders for the members that are away, and takes back the parcels that have served. */
export class ParcelSender {
  /** When it next has something to do, if nothing changes. By `clock.elapsed()`. */
  dueMs = Infinity
  readonly #pauses: Pauses
  /** By name: since when it has had an edit that needs a parcel. */
  #neededSinceMs = new Map<string, number>()
  /** One large upload and one small one run at a time, so that a note need not wait for a film. */
  readonly #lanes = new Map<Lane, ParcelUpload | undefined>()

  constructor(
    private readonly context: ParcelContext,
    private readonly cards: Cards,
  ) {
    this.#pauses = new Pauses(context.clock)
  }

  /** `views` are of the other members. */
  async review(views: HolderView[]): Promise<void> {
    const { neighbours } = this.context
    this.dueMs = Infinity
    this.#pauses.forgetOld()
    const holders = views.filter(({ isPresent }) => isPresent).sort(byMerit)
    const maySend = holders.length > 0 && !neighbours.hasWriteQuorum
    if (!maySend) this.#neededSinceMs.clear()
    if (!maySend && holders.every(({ own }) => own.length === 0)) return
    const currentBefore = holders.filter(({ isCurrent }) => isCurrent)
    const needs = await Needs.find(this.context, this.cards, views)
    const current = currentBefore.filter(({ isCurrent }) => isCurrent)
    for (const view of current) this.#takeBack(view, needs)
    if (!maySend) return
    const lacked = this.#assign(needs, holders)
    for (const view of current) this.#send(view, lacked.get(view) ?? [])
  }

  #takeBack(view: HolderView, needs: Needs): void {
    const isShort = this.#pauses.refusesUntilMs(view.member.id, Infinity) > this.context.clock.elapsed()
    const underWay = [...this.#lanes.values()].map((upload) => upload?.parcelId)
    for (const sighted of view.own)
      if (!underWay.includes(sighted.listed.id) && needs.isObsolete(view, sighted, isShort))
        view.release(sighted, 'dropped')
  }

  /** Chooses the holders for each edit. One that refuses it for now keeps its place, and another is added. */
  #assign({ edits }: Needs, holders: HolderView[]): Map<HolderView, Unstored[]> {
    const nowMs = this.context.clock.elapsed()
    const neededSinceMs = new Map<string, number>()
    const lacked = new Map(holders.map((view) => [view, [] as Unstored[]]))
    for (const edit of edits) {
      const { offer, recipients, lacking } = edit
      if (lacking.length === 0) continue
      // A member that syncs the name takes the edit itself, and passes it on.
      const suitable = holders.filter(({ member }) => !recipients.includes(member.id))
      const without = suitable.filter((view) => !isCoveredAt(view, edit))
      const wantedCopies = COPIES - (suitable.length - without.length)
      if (wantedCopies <= 0 || without.length === 0) continue
      neededSinceMs.set(offer.name, this.#neededSinceMs.get(offer.name) ?? nowMs)
      const refusing = without.filter(
        ({ member }) => this.#pauses.refusesUntilMs(member.id, contentBytesOf(offer)) > nowMs,
      )
      const willing = without.filter((view) => !refusing.includes(view))
      for (const view of [...refusing, ...willing.slice(0, wantedCopies)]) lacked.get(view)?.push(edit)
    }
    this.#neededSinceMs = neededSinceMs
    return lacked
  }

  #send(view: HolderView, edits: Unstored[]): void {
    const { neighbours, clock } = this.context
    const nowMs = clock.elapsed()
    const inReach = new Set(neighbours.all.filter(({ isReachable }) => isReachable).map(({ name }) => name))
    const isDue = ({ offer }: Unstored) => {
      const waitMs = inReach.has(offer.author) ? AUTHOR_FIRST_MS : UNSTORED_MS
      const dueMs = Math.max(
        (this.#neededSinceMs.get(offer.name) ?? nowMs) + waitMs,
        this.#pauses.untilMs(view.member.id, offer),
        this.#pauses.refusesUntilMs(view.member.id, contentBytesOf(offer)),
      )
      if (dueMs > nowMs) this.dueMs = Math.min(this.dueMs, dueMs)
      return dueMs <= nowMs
    }
    const batches = batchesFor(view, edits, isDue)
    const small = batches.filter(({ isLarge }) => !isLarge)
    const large = batches.filter(({ isLarge }) => isLarge).sort((a, b) => a.contentBytes - b.contentBytes)
    this.#start('small', small)
    this.#start('large', large)
  }

  #start(lane: Lane, batches: PlannedBatch[]): void {
    if (batches.length === 0 || this.#lanes.has(lane)) return
    this.#lanes.set(lane, undefined)
    this.context.spawn(async () => {
      try {
        for (const batch of batches.slice(0, PARCELS_PER_PLAN)) if (!(await this.#leave(lane, batch))) return
      } finally {
        this.#lanes.delete(lane)
      }
    })
  }

  /** Gives whether it is worth going on with that holder. */
  async #leave(lane: Lane, batch: PlannedBatch): Promise<boolean> {
    const { neighbours, signal } = this.context
    const { view, folder, offers, lacking, contentBytes } = batch
    const isWanted = () =>
      folder.isSharing &&
      !(batch.isLarge && offers.some((offer) => folder.withholds(offer))) &&
      !neighbours.hasWriteQuorum &&
      neighbours.all.some(({ id, isReachable }) => lacking.has(id) && !isReachable)
    if (!isWanted()) return false
    const upload = new ParcelUpload(this.context, batch, isWanted)
    this.#lanes.set(lane, upload)
    try {
      if (!(await upload.run()) && !isWanted()) return false
    } catch (error) {
      signal.throwIfAborted()
      if (error instanceof Refusal) {
        if (error.reason === RefusalReason.AWAY) view.lose()
        else this.#pauses.noteRefused(view.member.id, batch.isLarge ? contentBytes : 0)
        return false
      }
      for (const offer of offers) this.#pauses.noteSent(view.member.id, offer, upload.sentBytes)
      if (error instanceof StaleError) return true
      throw error
    } finally {
      view.listAgain()
    }
    for (const offer of offers) this.#pauses.noteSent(view.member.id, offer, upload.sentBytes)
    return true
  }
}

/** A member that only stores is seldom a laptop. After those come the members that have been up most. */
function byMerit(a: HolderView, b: HolderView): number {
  const stores = ({ member }: HolderView) => Number(member.role === 'storage')
  return stores(b) - stores(a) || b.timesUp - a.timesUp
}
