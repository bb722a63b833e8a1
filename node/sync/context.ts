import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import type { Notifier } from '../../protocol/support/notifier.ts'
import type { Exchange } from './direct/exchange.ts'
import type { Trees } from './plan/trees.ts'
import type { WorkQueue } from './plan/work-queue.ts'
import type { Runtime } from './runtime.ts'
import type { EditLog } from './state/edit-log.ts'
import type { Ledger } from './state/ledger.ts'
import type { FolderRecord } from './state/registry-file.ts'

/** What all parts of one synced folder share. */
export interface FolderContext extends Runtime, FolderRecord {
  store: Store
  log: Log
  trees: Trees
  /** The paths to plan for the directory, and for the store. */
  queue: WorkQueue
  commitQueue: WorkQueue
  ledger: Ledger
  editLog: EditLog
  /** Absent unless the folder exchanges edits with other members directly. */
  direct?: Exchange
  /** A part notifies it when the work loop may have something new to do. */
  wakeUp: Notifier
  /** Aborts when the folder is closed. */
  signal: AbortSignal
}
