import { isWithin } from '../../../../protocol/names.ts'
import type { LeavingOut } from '../../rules/leaving-out.ts'
import type { SharedFolder, Source } from '../shared-folder.ts'
import type { Cards } from './cards.ts'
import { foldersSharing, membersThatRead, type ParcelContext } from './context.ts'
import type { HolderView, Sighted } from './holder-view.ts'
import { type Opened, ParcelReader } from './parcel-reader.ts'

interface Delivery extends Opened {
  source: Source
  /** The folders that have been shown its offers, and the rules that each had then. */
  shownTo: Map<SharedFolder, LeavingOut | undefined>
}

/** Shows the folders the offers in other members' parcels, and tells each holder which parcels are done with. */
export class ParcelReceiver {
  readonly #deliveries = new Map<Sighted, Delivery>()
  readonly #reader: ParcelReader

  constructor(
    private readonly context: ParcelContext,
    private readonly cards: Cards,
  ) {
    this.#reader = new ParcelReader(context)
  }

  review(views: HolderView[]): void {
    const usable = this.#usableAt(views)
    for (const [sighted, { source, shownTo }] of this.#deliveries) {
      if (usable.has(sighted)) continue
      for (const folder of shownTo.keys()) folder.withdraw(source)
      this.#deliveries.delete(sighted)
    }
    const sharing = [...this.context.folders()].filter(({ isSharing }) => isSharing)
    for (const [sighted, delivery] of usable) {
      this.#deliveries.set(sighted, delivery)
      this.#show(delivery, sharing)
    }
    for (const delivery of usable.values()) this.#report(delivery)
  }

  #usableAt(views: HolderView[]): Map<Sighted, Delivery> {
    const senders = new Map(
      membersThatRead(this.context.neighbours).map(({ id, name }) => [id, { id, name }]),
    )
    const usable = new Map<Sighted, Delivery>()
    for (const view of views.filter(({ isPresent }) => isPresent)) {
      for (const sighted of view.parcels.values()) {
        const { parcel, listed } = sighted
        const member = parcel && senders.get(parcel.sender)
        if (!parcel || !member || listed.isReceipt) continue
        const known = this.#deliveries.get(sighted)
        // Wait until all heads are open. An edit that a later parcel supersedes is then never fetched.
        if (!known && !view.isCurrent) continue
        const opened = { view, sighted, parcel }
        const source: Source = { member, read: (wanted) => this.#reader.read(opened, wanted) }
        usable.set(sighted, known ?? { ...opened, source, shownTo: new Map() })
      }
    }
    return usable
  }

  #show({ parcel, source, shownTo }: Delivery, sharing: SharedFolder[]): void {
    for (const [folder, rules] of shownTo) {
      if (sharing.includes(folder) && rules === folder.leavingOut) continue
      folder.withdraw(source)
      shownTo.delete(folder)
    }
    for (const folder of sharing.filter((each) => !shownTo.has(each))) {
      shownTo.set(folder, folder.leavingOut)
      for (const offer of parcel.offers)
        if (isWithin(folder.prefix, offer.name)) folder.consider(source, offer)
    }
  }

  #report({ view, sighted, parcel }: Delivery): void {
    const { context } = this
    // While a folder is closed for a moment, nothing awaits its edits.
    if (!view.isCurrent || !this.cards.isSettled) return
    const all = [...context.folders()]
    const isTaken = parcel.offers.every((offer) => {
      const folders = all.filter(({ prefix }) => isWithin(prefix, offer.name))
      return folders.every((folder) => folder.isSharing && !folder.awaits(offer))
    })
    if (!isTaken) return
    const isStored = parcel.offers.every((offer) =>
      foldersSharing(context, offer.name).some((folder) => folder.isStored(offer)),
    )
    if (isStored) view.release(sighted, 'stored')
    else if (!sighted.listed.takenBy.includes(context.neighbours.identity.id)) view.release(sighted, 'taken')
  }
}
