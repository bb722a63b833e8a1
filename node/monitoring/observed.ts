import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import type { SyncApi } from '../api/sync.ts'
import type { Home } from '../home/layout.ts'

/** What the dashboard and the metrics look at. */
export interface Observed {
  store: Store
  sync: SyncApi
  home: Home
  log: Log
}
