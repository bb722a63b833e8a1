import type { Remote } from './entries.ts'
import type { Vector } from './vectors.ts'

/** What an edit leaves at its path. */
export type EditedEntry = Omit<Remote, 'version' | 'edit' | 'crosses'>

/** One change of one path, with all that its holder has seen there. It is never changed, only replaced. */
export interface Edit {
  /** With `count`, its id at this path. See vectors.ts. */
  writer: string
  count: number
  /** Absent for a write that did not come from sync. */
  author?: string
  /** It covers this edit too. */
  seen: Vector
  /** Absent for a deletion. */
  entry?: EditedEntry
  /** Set once it is known to be in the store. */
  version?: number
  /** The path that the content had, if this is the second half of a rename. */
  from?: string
}
