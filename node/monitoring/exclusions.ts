import { quoted } from '../../protocol/names.ts'
import type { FolderStatus } from '../api/sync.ts'

export interface ExclusionNote {
  text: string
  /** The exclusion does less than its author may think. */
  isWarning: boolean
}

/** Says "leaves out" only of what is there to leave out. */
export function notesOnExclusions({ exclude, exclusions }: FolderStatus): ExclusionNote[] {
  if (!exclusions)
    return exclude.length > 0 ? [{ text: `is set to exclude ${exclude.join(', ')}`, isWarning: false }] : []
  const whole = exclusions.filter(({ isHere, isStored }) => isHere !== isStored).map(({ name }) => name)
  const notes = whole.length > 0 ? [{ text: `leaves out ${whole.join(', ')}`, isWarning: false }] : []
  for (const { name, isHere, isStored } of exclusions) {
    if (isHere !== isStored) continue
    const text = isHere
      ? `leaves out ${name} from now on, but the store already has files of it, which the other members can read`
      : `has an exclusion, ${quoted(name)}, that matches nothing here or in the store so far`
    // A pattern is often given for files that are yet to come.
    notes.push({ text, isWarning: isHere || !name.includes('*') })
  }
  return notes
}
