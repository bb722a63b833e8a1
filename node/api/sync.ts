import type { OperationOptions, TimedProgress } from '../../protocol/api.ts'

/** Each list has at most 100 entries. Paths are relative to the folder. */
export interface FolderStatus {
  directory: string
  prefix: string
  /** Sub-folders that this member leaves out. */
  exclude: string[]
  /** What each of `exclude` matches. Absent until sync has seen both the folder and the store. */
  exclusions?: Exclusion[]
  state: 'up to date' | 'syncing' | 'waiting' | 'paused' | 'incomplete'
  /** Why it is not up to date, and what to do about it. */
  reason?: string
  /** What the user should know, though it does not change the state. Absent if there is nothing. */
  warnings?: string[]
  /** This entry stands for the folders that a lost registry listed. `directory` is where that was. */
  isForgotten?: true
  /** Present from `pause` until `unpause` or `resume`. */
  isPausedByUser?: true
  /** False if changes on this disk are found by rescans alone. */
  watching: boolean
  waitingUploads: number
  waitingDownloads: number
  waiting: WaitingChange[]
  /** Of `waitingUploads`: the changes that another member is known to have too. Absent from an older node. */
  sharedUploads?: number
  /** Whether it exchanges changes with other members directly. Absent from an older node. */
  isDirect?: boolean
  /** The members with which it does so just now. Absent if there are none. */
  neighbours?: string[]
  /** Of all the content that waits or moves in each direction, since there was last none. Absent while there is none. */
  progress?: { upload?: TimedProgress; download?: TimedProgress }
  /** Paths of conflict copies. */
  conflicts: string[]
  conflictCount: number
  skipped: { path: string; reason: string }[]
  skippedCount: number
}

/** A change that is not in the store yet, or not here yet. */
export interface WaitingChange extends Whereabouts {
  path: string
  direction: 'up' | 'down'
  isDeletion?: true
  reason?: string
}

/** Who else has a change that is not in the store. Each list is absent if it is empty. */
export interface Whereabouts {
  /** Set if another member made the change. */
  author?: string
  /** The members that are known to have taken it into their folders. */
  with?: string[]
  /** The members with which this one has left it in a parcel, which they cannot read. */
  parcelsAt?: string[]
}

export interface Exclusion {
  /** As in `exclude`. */
  rule: string
  /** The path that it stands for, or the pattern. */
  name: string
  isHere: boolean
  /** The store has files that it matches, from before or from other members. */
  isStored: boolean
}

export interface Rule {
  source: 'exclusion' | 'ignore file' | 'default'
  pattern: string
  /** For an ignore file: its name, and the line from 1. */
  file?: string
  line?: number
}

/** Where a path on this disk belongs. */
export interface Place {
  /** The synced folder that holds it. */
  directory: string
  /** From the top of that folder. */
  path: string
  /** In the store. */
  name: string
}

/** What sync does with one path. */
export interface PathReport extends Place, Whereabouts {
  /** `incomplete` is a folder with a skipped path in it. `absent` is neither here nor in the store. `idle` is in a folder that is not added. */
  state: 'synced' | 'waiting' | 'left out' | 'skipped' | 'incomplete' | 'absent' | 'idle'
  reason: string
  /** Present if a change of this very path waits. */
  direction?: WaitingChange['direction']
  /** Of a folder: how many changes in it are not in the store. Absent if there are none. */
  waitingUploads?: number
  /** The rule that leaves it out. */
  rule?: Rule
  isHere: boolean
  /** Absent if the store could not be asked. */
  isStored?: boolean
}

/** Counts of files, links and empty folders. */
export interface Tally {
  uploaded: number
  downloaded: number
  renamed: number
  deletedHere: number
  deletedInStore: number
}

export interface PassReport extends FolderStatus, Tally {}

export interface FolderOptions extends OperationOptions {
  /** Where in the store the folder goes. The default is where it went last time, or else the whole store. */
  prefix?: string
  /** Paths and patterns to leave out, in place of those given last time. */
  exclude?: string[]
  /** Whether an added folder exchanges changes with other members directly. The default is as last time, or else true. */
  direct?: boolean
  /** Where a person typed them, for those that are relative to there or begin with `~`. */
  typedIn?: { workingDirectory: string; userHome: string }
}

export interface PassOptions extends FolderOptions {
  /** Read every file, however unchanged it looks. */
  verify?: boolean
}

export interface ResumeOptions extends OperationOptions {
  /** `restore` fetches what the folder has lost. `delete` deletes it for everyone. */
  choice: 'restore' | 'delete'
}

export interface StatusOptions extends OperationOptions {
  /** For a caller that asks again and again. The answer comes at once, and may lag some seconds behind the disk. */
  isPolled?: boolean
}

/** Directories are absolute paths. */
export interface SyncApi {
  /** Null unless the path is in a folder that is or was synced. It need not exist. */
  locate(path: string, options: OperationOptions): Promise<Place | null>
  explain(path: string, options: OperationOptions): Promise<PathReport>
  /** The folders that were added. Before it calls one up to date, it looks for changes on both sides, for at most 10 s. */
  status(options: StatusOptions): Promise<FolderStatus[]>
  /** Keeps the folder in sync, across restarts. */
  add(directory: string, options: FolderOptions): Promise<FolderStatus>
  /** Stops syncing the folder. Its files stay, and so do their objects. */
  remove(directory: string, options: OperationOptions): Promise<{ directory: string; prefix: string }>
  /** One full pass. It throws `TooFewPeersError` if it could not finish for want of peers. */
  once(directory: string, options: PassOptions): Promise<PassReport>
  /** Stops all transfers of an added folder, across restarts. Changes on both sides wait. */
  pause(directory: string, options: OperationOptions): Promise<FolderStatus>
  /** Ends a `pause`, and does not wait for what follows. It throws `InvalidInputError` if the folder needs `resume`. */
  unpause(directory: string, options: OperationOptions): Promise<FolderStatus>
  /** Ends the pause of a folder that lost its files, and any `pause` too, and makes one full pass. */
  resume(directory: string, options: ResumeOptions): Promise<PassReport>
}
