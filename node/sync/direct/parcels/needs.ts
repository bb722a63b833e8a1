import { isConflictCopy } from '../../../../protocol/conflict-names.ts'
import type { Neighbour } from '../../../../protocol/neighbours.ts'
import type { Offer } from '../../../../protocol/schema/index.ts'
import { SLICE_MS } from '../../limits.ts'
import type { SharedFolder } from '../shared-folder.ts'
import type { Cards } from './cards.ts'
import { foldersSharing, type ParcelContext } from './context.ts'
import { keyOf, type Parcel } from './format.ts'
import { type HolderView, isWhole, type Sighted } from './holder-view.ts'

/** A whole parcel, or its receipt, at a holder. Any member may have sent it. */
export interface Copy {
  view: HolderView
  sighted: Sighted
  parcel: Parcel
}

/** An edit that is not in the store. */
export interface Unstored {
  folder: SharedFolder
  offer: Offer
  key: string
  copies: Copy[]
  /** The other members that sync its name. */
  recipients: string[]
  /** Those of them that are away, and not known to have it. */
  lacking: string[]
}

/** One look at this member's unstored edits, and at the parcels that hold them. */
export class Needs {
  readonly edits: Unstored[] = []
  readonly #byName = new Map<string, Unstored[]>()

  private constructor(private readonly context: ParcelContext) {}

  /** It gives other work its turns, since there may be very many edits. */
  static async find(context: ParcelContext, cards: Cards, views: HolderView[]): Promise<Needs> {
    const { neighbours, clock, signal } = context
    const needs = new Needs(context)
    const copies = copiesByKey(views)
    const syncersOf = cards.syncers()
    const away = neighbours.all.filter(({ isReachable }) => !isReachable)
    let sliceEndMs = clock.elapsed() + SLICE_MS
    for (const folder of [...context.folders()].filter(({ isSharing }) => isSharing)) {
      for (const offer of folder.unstored()) {
        const key = keyOf(offer)
        const recipients = syncersOf(offer.name, offer.entry?.kind === 'folder')
        const edit: Unstored = { folder, offer, key, copies: copies.get(key) ?? [], recipients, lacking: [] }
        for (const member of away)
          if (recipients.includes(member.id) && !has(member, edit)) edit.lacking.push(member.id)
        needs.#add(edit)
        if (clock.elapsed() < sliceEndMs) continue
        await context.yieldTurn(signal)
        sliceEndMs = clock.elapsed() + SLICE_MS
      }
    }
    return needs
  }

  /** Whether this member's own parcel is of no more use. `isShort` says that its holder has refused a newer one. */
  isObsolete(view: HolderView, sighted: Sighted, isShort: boolean): boolean {
    const { parcel } = sighted
    if (!parcel) return !sighted.isUnusable && sighted.listed.receivedBytes < sighted.listed.headBytes
    const isStored = (offer: Offer) =>
      foldersSharing(this.context, offer.name).some((each) => each.isStored(offer))
    const editsAt = ({ name }: Offer) => this.#byName.get(name) ?? []
    const sameEdit = (offer: Offer) => editsAt(offer).find(({ key }) => key === keyOf(offer))

    const isWithheld = (offer: Offer) =>
      !sameEdit(offer) && foldersSharing(this.context, offer.name).some((each) => each.withholds(offer))
    // The other edits in it are then sent anew.
    if (parcel.offers.some(isWithheld)) return true
    if (!isWhole(sighted)) {
      return parcel.offers.some((offer) => {
        const edit = sameEdit(offer)
        return edit
          ? isCoveredAt(view, edit) && edit.lacking.length > 0
          : editsAt(offer).length > 0 || isStored(offer)
      })
    }
    // An older edit stays until the newer one has arrived, since it is better than none.
    const isReplaced = (offer: Offer) =>
      !sameEdit(offer) &&
      editsAt(offer).some(
        (edit) => isShort || sighted.listed.isReceipt || edit.copies.some((copy) => copy.view === view),
      )
    return parcel.offers.every((offer) => isReplaced(offer) || (!sameEdit(offer) && isStored(offer)))
  }

  /** Two folders may sync one name. */
  #add(edit: Unstored): void {
    const ofName = this.#byName.get(edit.offer.name) ?? []
    if (ofName.some(({ key }) => key === edit.key)) return
    this.edits.push(edit)
    this.#byName.set(edit.offer.name, [...ofName, edit])
  }
}

/** Whether every member that lacks the edit can fetch it from that holder. */
export function isCoveredAt(holder: HolderView, { copies, lacking }: Unstored): boolean {
  const usable = copies.filter(({ view, sighted }) => view === holder && !sighted.listed.isReceipt)
  return lacking.every((id) => usable.some(({ parcel }) => parcel.recipients.includes(id)))
}

function has({ id, name }: Neighbour, { folder, offer, copies }: Unstored): boolean {
  return (
    // Other members too make conflict copies and touches under the author's name.
    (name === offer.author && offer.touches === '' && !isConflictCopy(offer.name)) ||
    folder.membersWith(offer).includes(name) ||
    copies.some(
      ({ parcel, sighted: { listed } }) =>
        listed.isStored || parcel.sender === id || listed.takenBy.includes(id),
    )
  )
}

function copiesByKey(views: HolderView[]): Map<string, Copy[]> {
  const copies = new Map<string, Copy[]>()
  for (const view of views) {
    for (const sighted of view.parcels.values()) {
      const { parcel } = sighted
      if (!parcel || !isWhole(sighted)) continue
      const copy = [{ view, sighted, parcel }]
      for (const key of parcel.keys) copies.set(key, copies.get(key)?.concat(copy) ?? copy)
    }
  }
  return copies
}
