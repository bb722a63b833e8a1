// Where a folder's changes are, in words: the same for the dashboard, `status`, `sync status` and `doctor`.
import type { FolderStatus, WaitingChange } from '../api/sync.ts'

const MAX_NAMED = 5

/** Who has a change that waits. A parcel is not counted as a copy, since its holder cannot read it and may drop it. */
export function whereIs(change: Omit<WaitingChange, 'path'>): string | undefined {
  const { direction, author, parcelsAt = [] } = change
  const holders = change.with?.filter((name) => name !== author) ?? []
  const whose = author === undefined ? undefined : `${author}'s change`
  if (direction === 'down') return whose
  const facts = [
    whose,
    holders.length > 0 && `also with ${listed(holders)}`,
    parcelsAt.length > 0 && `left with ${listed(parcelsAt)} for the others`,
  ].filter(Boolean)
  return facts.length > 0 ? `${facts.join(', ')}, not yet in the store` : 'only on this laptop'
}

/** What follows a waiting path in a list. It leaves out a reason that holds for the whole folder. */
export function noteOn(change: WaitingChange, folder: FolderStatus): string {
  return [whereIs(change), change.reason !== folder.reason && change.reason].filter(Boolean).join('; ')
}

/** Follows the number of changes to send. Empty if no other member is known to have any of them. */
export function sharedPart({ waitingUploads, sharedUploads = 0 }: FolderStatus): string {
  if (sharedUploads === 0) return ''
  const which = sharedUploads < waitingUploads ? `${sharedUploads} of them ` : ''
  return ` (${which}already with another member)`
}

/** Follows "sent". The progress counts only what the store has taken, though other members may have it all. */
export function toWhom({ sharedUploads }: FolderStatus): string {
  return sharedUploads ? ' to the store' : ''
}

/** With whom the folder exchanges changes. Having nobody is worth a word only while the store cannot serve instead. */
export function describeExchange({ isDirect, neighbours = [], state }: FolderStatus): string | undefined {
  if (state === 'paused' || isDirect === undefined) return undefined
  if (!isDirect) return 'direct exchange is off, so changes travel only through the store'
  if (neighbours.length > 0) return `exchanging changes directly with ${listed(neighbours)}`
  return state === 'waiting' ? 'no member is in reach to exchange changes with directly' : undefined
}

export function neighboursOf(folders: FolderStatus[]): string[] {
  return [...new Set(folders.flatMap(({ neighbours = [] }) => neighbours))].sort()
}

/** Goes beneath a headline which says that the store takes no writes, so that nobody thinks that all has stopped. */
export function reassurance(canWrite: boolean, folders: FolderStatus[]): string | undefined {
  const neighbours = neighboursOf(folders)
  if (canWrite || neighbours.length === 0) return undefined
  return `Folder sync goes on directly with ${listed(neighbours)}, and the store will catch up`
}

function listed(names: string[]): string {
  const shown =
    names.length > MAX_NAMED
      ? [...names.slice(0, MAX_NAMED - 1), `${names.length - MAX_NAMED + 1} others`]
      : names
  return shown.length > 1 ? `${shown.slice(0, -1).join(', ')} and ${shown.at(-1)}` : shown.join('')
}
