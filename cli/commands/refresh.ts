import type { Verb } from '../context.ts'
import { formatBytes, formatCount } from '../ui/format.ts'

export const refresh: Verb = (program, context) => {
  program
    .command('refresh')
    .description('give random slack to the objects that lack it; needs all peers, and ends their history')
    .option('--all', 'refresh every object, so that no older copy of a symbol fits the others')
    .action(async ({ all }: { all?: true }) => {
      const report = await context.withProgress('refreshing', ({ store }, common) =>
        store.refresh({ all, ...common }),
      )
      const { refreshed, objects, bytes } = report
      await context.output.result(report, [
        `refreshed ${refreshed} of ${formatCount(objects, 'object')}, ${formatBytes(bytes)}`,
      ])
    })
}
