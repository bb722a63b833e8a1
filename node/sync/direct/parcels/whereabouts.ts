import type { SharedFolder } from '../shared-folder.ts'
import type { ParcelContext } from './context.ts'
import { type HolderView, isWhole } from './holder-view.ts'

/** Tells each folder which of its edits are in this member's parcels. What a holder that is away had last still counts. */
export class ParcelWhereabouts {
  /** For each folder, by the holder's name: the ids of the parcels that it was last told of. */
  readonly #told = new WeakMap<SharedFolder, Map<string, string>>()

  constructor(private readonly context: ParcelContext) {}

  review(views: HolderView[]): void {
    for (const folder of this.context.folders()) {
      if (!folder.isSharing) continue
      const told = this.#told.get(folder) ?? new Map<string, string>()
      this.#told.set(folder, told)
      for (const holder of told.keys()) {
        if (views.some(({ member }) => member.name === holder)) continue
        folder.noteParcels(holder, [])
        told.delete(holder)
      }
      for (const { member, own } of views.filter(({ hasListed }) => hasListed)) {
        const parcels = own.filter(isWhole).flatMap(({ parcel }) => parcel ?? [])
        const ids = parcels.map(({ id }) => id).join()
        if (ids === told.get(member.name)) continue
        told.set(member.name, ids)
        const offers = parcels.flatMap((parcel) => parcel.offers)
        folder.noteParcels(member.name, offers)
      }
    }
  }
}
