import type { Verb } from '../context.ts'
import { formatBytes, formatCount } from '../ui/format.ts'

export const replace: Verb = (program, context) => {
  program
    .command('replace')
    .description('revoke a peer, and rebuild its slot on a spare')
    .argument('<old>', 'the peer that goes, or was revoked')
    .argument('<new>', 'a running spare')
    .option('--force', 'go ahead with only r peers; all that are away must be gone for good')
    .action(async (old: string, spare: string, { force }: { force?: true }) => {
      const report = await context.withProgress('rebuilding', ({ store }, common) =>
        store.replace(old, spare, { force, ...common }),
      )
      await context.output.result(report, [
        `${report.name} holds the slot of ${report.old}, which is revoked: ${formatCount(report.objects, 'object')}, ${formatBytes(report.bytes)}`,
        `if the disk of ${report.old} is in other hands, run "rwmesh refresh --all"`,
      ])
    })
}
