import type { Offer } from '../../../../protocol/schema/index.ts'
import { offerBytes } from '../../../../protocol/traffic/costs.ts'
import { contentBytesOf } from './format.ts'
import type { HolderView } from './holder-view.ts'
import { BATCH, SMALL_CONTENT_BYTES } from './limits.ts'
import type { Unstored } from './needs.ts'
import type { Batch } from './upload.ts'

export interface PlannedBatch extends Batch {
  /** The members for whose sake it is sent. */
  lacking: Set<string>
  isLarge: boolean
  offerBytes: number
  contentBytes: number
}

/**
 * Sorts the edits that one holder lacks into parcels, of those that `isDue` lets go. A parcel is of one folder and one set
 * of recipients. Both halves of a rename go together, or a recipient would delete the file and wait for it.
 */
export function batchesFor(view: HolderView, edits: Unstored[], isDue: (edit: Unstored) => boolean) {
  const deletions = new Map(edits.filter(({ offer }) => !offer.entry).map((edit) => [edit.offer.name, edit]))
  const groupOf = ({ folder, recipients }: Unstored) => [folder.prefix, ...recipients].join('\n')
  const firstHalves = new Map<Unstored, Unstored>()
  for (const edit of edits) {
    const deletion = edit.offer.entry && deletions.get(edit.offer.otherName)
    if (!deletion || groupOf(deletion) !== groupOf(edit)) continue
    firstHalves.set(edit, deletion)
    deletions.delete(deletion.offer.name)
  }

  const attached = new Set(firstHalves.values())
  const batches: PlannedBatch[] = []
  const open = new Map<string, PlannedBatch>()
  for (const edit of edits) {
    if (attached.has(edit) || !isDue(edit)) continue
    const { folder, recipients, offer, lacking } = edit
    const offers = [offer, firstHalves.get(edit)?.offer ?? []].flat()
    const isLarge = contentBytesOf(offer) > SMALL_CONTENT_BYTES
    let batch = isLarge ? undefined : open.get(groupOf(edit))
    if (batch?.folder !== folder || !fits(batch, offers)) {
      batch = {
        view,
        folder,
        recipients,
        isLarge,
        offers: [],
        lacking: new Set(),
        offerBytes: 0,
        contentBytes: 0,
      }
      batches.push(batch)
      if (!isLarge) open.set(groupOf(edit), batch)
    }
    batch.offers.push(...offers)
    batch.offerBytes += sumOf(offers, offerBytes)
    batch.contentBytes += contentBytesOf(offer)
    for (const id of lacking) batch.lacking.add(id)
  }
  return batches
}

function fits(batch: PlannedBatch, offers: Offer[]): boolean {
  return (
    batch.offers.length + offers.length <= BATCH.offers &&
    batch.offerBytes + sumOf(offers, offerBytes) <= BATCH.offerBytes &&
    batch.contentBytes + sumOf(offers, contentBytesOf) <= BATCH.contentBytes
  )
}

function sumOf(offers: Offer[], bytesOf: (offer: Offer) => number): number {
  return offers.reduce((sum, offer) => sum + bytesOf(offer), 0)
}
