import type { OperationOptions } from '../../protocol/api.ts'

export interface MetricsState {
  enabled: boolean
  /** Where they are served. */
  url?: string
  /** Why they are not served, though they are turned on. */
  problem?: string
}

export interface MetricsApi {
  metricsState(options: OperationOptions): Promise<MetricsState>
  /** Lasts across restarts. Port 0 picks one and keeps it; without a port, an earlier choice stands. */
  enableMetrics(options: OperationOptions & { port?: number }): Promise<MetricsState>
  disableMetrics(options: OperationOptions): Promise<MetricsState>
}

export const DEFAULT_METRICS_PORT = 9464

export function isPort(port: unknown): port is number {
  return Number.isInteger(port) && Number(port) >= 0 && Number(port) <= 65_535
}
