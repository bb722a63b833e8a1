import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import type { Home } from '../home/layout.ts'
import type { SyncApi } from './api.ts'

export async function startSync(_: {
  store: Store
  home: Home
  log: Log
}): Promise<{ api: SyncApi; stop(): Promise<void> }> {
  return { api: { status: async () => [] }, stop: async () => {} }
}
