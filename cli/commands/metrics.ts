import { DEFAULT_METRICS_PORT, type MetricsState } from '../../node/api/metrics.ts'
import type { Parts } from '../../node/control/methods.ts'
import { portNumber } from '../arguments.ts'
import type { Verb } from '../context.ts'

export const metrics: Verb = (program, context) => {
  const { output, signal } = context
  const report = async (act: (parts: Parts) => Promise<MetricsState>) => {
    const state = await context.withStore((_, { parts }) => act(parts))
    const { url, problem } = state
    const words = url ? `on, at ${url}` : problem ? `on, but not served: ${problem}` : 'off'
    await output.result(state, [`metrics are ${words}`])
  }

  const group = program.command('metrics').description('serve Prometheus metrics on loopback')
  group
    .command('on')
    .description('serve them from now on, and leave the node running')
    .option('--port <port>', `0 picks one and keeps it (default: ${DEFAULT_METRICS_PORT})`, portNumber)
    .action(({ port }: { port?: number }) =>
      report(async ({ dashboard, session }) => {
        const state = await dashboard.enableMetrics({ port, signal })
        await session.attach({ keep: true, signal })
        return state
      }),
    )
  group
    .command('off')
    .description('stop serving them')
    .action(() => report(({ dashboard }) => dashboard.disableMetrics({ signal })))
  group
    .command('status')
    .description('show whether they are served, and where')
    .action(() => report(({ dashboard }) => dashboard.metricsState({ signal })))
}
