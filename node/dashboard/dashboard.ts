import { Locks } from '../../protocol/support/locks.ts'
import type { DashboardApi } from '../api/dashboard.ts'
import { startMetrics } from '../metrics/metrics.ts'
import type { Listener } from '../monitoring/http-server.ts'
import type { Observed } from '../monitoring/observed.ts'

/** Nothing listens, and no HTTP code is loaded, until the page or the metrics are turned on. */
export async function startDashboard(node: Observed): Promise<{ api: DashboardApi; stop(): Promise<void> }> {
  const metrics = await startMetrics(node)
  const turns = new Locks()
  let page: Listener | undefined

  const open = () =>
    turns.run('page', async () => {
      page ??= await (await import('./server.ts')).serveDashboard(node)
      return { url: page.url }
    })
  const close = () =>
    turns.run('page', async () => {
      const closing = page
      page = undefined
      await closing?.close()
      return { wasOpen: closing !== undefined }
    })
  const stop = async () => void (await Promise.all([close(), metrics.stop()]))
  return { api: { ...metrics.api, open, close }, stop }
}
