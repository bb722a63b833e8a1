import type { OperationOptions } from '../../protocol/api.ts'

export interface FolderStatus {
  directory: string
  prefix: string
  state: 'up to date' | 'syncing' | 'waiting' | 'paused' | 'incomplete'
  /** Why it is not up to date, and what to do about it. */
  reason?: string
  waitingUploads: number
  waitingDownloads: number
  /** Paths of conflict copies, relative to the folder. */
  conflicts: string[]
  skipped: { path: string; reason: string }[]
}

export interface SyncApi {
  status(options: OperationOptions): Promise<FolderStatus[]>
}
