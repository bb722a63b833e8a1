import type { FolderStatus } from '../api/sync.ts'
import { describeExchange, noteOn, sharedPart, toWhom } from '../monitoring/exchange.ts'

/** A synced folder, with the words that the page shows for it. */
export interface FolderCard extends FolderStatus {
  exchange?: string
  sendingLabel: string
  waitingSummary: string
  /** One for each of `waiting`. */
  waitingNotes: string[]
}

export function cardOf(folder: FolderStatus): FolderCard {
  return {
    ...folder,
    exchange: describeExchange(folder),
    sendingLabel: `Sending${toWhom(folder)}`,
    waitingSummary: `${folder.waitingUploads} to send${sharedPart(folder)}, ${folder.waitingDownloads} to fetch`,
    waitingNotes: folder.waiting.map((change) =>
      [change.isDeletion && 'deleted', noteOn(change, folder)].filter(Boolean).join('; '),
    ),
  }
}
