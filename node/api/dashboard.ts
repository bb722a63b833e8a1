import type { OperationOptions } from '../../protocol/api.ts'
import type { MetricsApi } from './metrics.ts'

export interface DashboardApi extends MetricsApi {
  /** Serves the page, unless it is served already. Whoever has the URL acts as this member. */
  open(options: OperationOptions): Promise<{ url: string }>
  /** Stops serving the page. Its URL never works again. */
  close(options: OperationOptions): Promise<{ wasOpen: boolean }>
}
