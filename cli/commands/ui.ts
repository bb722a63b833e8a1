import type { Verb } from '../context.ts'

export const ui: Verb = (program, context) => {
  program
    .command('ui')
    .description("print the link to this node's dashboard, and leave the node running")
    .option('--close', 'stop serving the dashboard, so that its link no longer works')
    .action(({ close }: { close?: true }) =>
      context.withStore(async (_, { parts: { dashboard, session } }) => {
        const { output, signal } = context
        if (close) {
          const result = await dashboard.close({ signal })
          return output.result(result, [`the dashboard ${result.wasOpen ? 'is closed' : 'was not open'}`])
        }
        const { url } = await dashboard.open({ signal })
        await session.attach({ keep: true, signal })
        await output.result({ url }, [url])
      }),
    )
}
