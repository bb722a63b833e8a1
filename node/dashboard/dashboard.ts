import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import type { NetworkApi } from '../discovery/api.ts'
import type { Home } from '../home/layout.ts'
import type { SyncApi } from '../sync/api.ts'
import type { DashboardApi } from './api.ts'

export async function startDashboard(_: {
  store: Store
  sync: SyncApi
  network: NetworkApi
  home: Home
  log: Log
}): Promise<{ api: DashboardApi; stop(): Promise<void> }> {
  return { api: {}, stop: async () => {} }
}
