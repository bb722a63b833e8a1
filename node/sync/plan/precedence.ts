// Which of two edits of one path stays. Every member comes to the same answer from the two edits alone.

import { type Edit, hasSeenEdit } from './edits.ts'
import { isSameContent } from './entries.ts'
import { hasSeen, idOf, isSameId, STORE } from './vectors.ts'

/** `yield` is to take the other edit, and to keep this one's content as a conflict copy. */
export type Verdict = 'same' | 'keep' | 'take' | 'yield'

export function weigh(mine: Edit | undefined, other: Edit): Verdict {
  if (!mine) return 'take'
  if (isSameId(mine, other)) return 'same'
  if (mine.version !== undefined && other.version !== undefined)
    return other.version > mine.version ? 'take' : 'keep'
  // The store has replaced a version once and for all, whatever its holder has seen.
  if ((other.version ?? Infinity) < (mine.seen[STORE] ?? 0)) return 'keep'
  if ((mine.version ?? Infinity) < (other.seen[STORE] ?? 0)) return 'take'
  const [sawOther, sawMine] = [hasSeenEdit(mine.seen, other), hasSeenEdit(other.seen, mine)]
  if (sawOther && !sawMine) return 'keep'
  const hasLost = mine.version === undefined && other.losers?.includes(idOf(mine))
  if (sawMine && !sawOther) return hasLost && needsCopy(mine, other) ? 'yield' : 'take'
  // Each has seen the other only if two members have settled one conflict in two ways. A fixed order ends that.
  if (sawMine ? ranksBefore(mine, other) : beats(mine, other)) return 'keep'
  return needsCopy(mine, other) ? 'yield' : 'take'
}

/** Whether neither edit simply follows the other. */
export function cross(a: Edit, b: Edit): boolean {
  const areStored = a.version !== undefined && b.version !== undefined
  return !areStored && !isSameId(a, b) && hasSeenEdit(a.seen, b) === hasSeenEdit(b.seen, a)
}

/** Whether the verdict on a write that has no hash could change once its content is known. */
export function dependsOnHash(mine: Edit | undefined, other: Edit): boolean {
  const { entry } = other
  if (!mine || !entry || entry.hash || entry.kind === 'folder' || !cross(mine, other)) return false
  return [mine.entry, ...(mine.replaced ?? [])].some((each) => each?.size === entry.size)
}

function beats(a: Edit, b: Edit): boolean {
  const [isTouchA, isTouchB] = [isTouch(a, b), isTouch(b, a)]
  if (isTouchA !== isTouchB) return isTouchB
  // The store must hear of a deletion until it has seen what was deleted. Or else another holder would commit that.
  if (!a.entry && !b.entry && (a.version ?? b.version) !== undefined)
    return a.version === undefined ? !hasSeenDeleted(b, a) : hasSeenDeleted(a, b)
  return ranksBefore(a, b)
}

/** An edit before a deletion, then the one in the store, then the lower id. */
function ranksBefore(a: Edit, b: Edit): boolean {
  if (!a.entry !== !b.entry) return a.entry !== undefined
  if (a.version !== b.version) return a.version !== undefined
  return idOf(a) < idOf(b)
}

function hasSeenDeleted({ seen }: Edit, deletion: Edit): boolean {
  const last = deletion.replaced?.at(-1)
  return last === undefined || hasSeen(seen, last)
}

/** Whether `edit` has only a content that the author of `other` had seen, and went on from. */
function isTouch({ writer, entry, touches = {} }: Edit, other: Edit): boolean {
  if (writer === STORE) return !!entry && !!other.replaced?.some((each) => isSameContent(entry, each))
  return Object.entries(touches).some(([writer, count]) => hasSeen(other.seen, { writer, count }))
}

function needsCopy(loser: Edit, winner: Edit): boolean {
  const { entry } = loser
  return !!entry && entry.kind !== 'folder' && !isSameContent(entry, winner.entry) && !isTouch(loser, winner)
}
