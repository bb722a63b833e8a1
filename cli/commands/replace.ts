import { memberName } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { formatBytes, formatCount } from '../ui/format.ts'
import { isNamePlaceholder } from '../ui/member-name.ts'

export const replace: Verb = (program, context) => {
  program
    .command('replace')
    .description('revoke a peer, and rebuild its slot on a spare')
    .argument('<old>', 'the peer that goes, or was revoked', memberName)
    .argument('<new>', 'a running spare', memberName)
    .option('--force', 'go ahead with only r peers; all that are away must be gone for good')
    .action(async (old: string, spare: string, { force }: { force?: true }) => {
      const report = await context.withProgress('rebuilding', async ({ store }, common) => {
        // An earlier release let a member take such a name.
        for (const word of [old, spare].filter(isNamePlaceholder)) {
          const { peers, clients } = await store.status(common)
          if ([...peers, ...clients].some(({ name }) => name === word)) continue
          throw new UsageError(`${word} is a placeholder for a member's name; "rwmesh members" lists them`)
        }
        return store.replace(old, spare, { force, ...common })
      })
      await context.output.result(report, [
        `${report.name} holds the slot of ${report.old}, which is revoked: ${formatCount(report.objects, 'object')}, ${formatBytes(report.bytes)}`,
        `if the disk of ${report.old} is in other hands, run "rwmesh refresh --all"`,
      ])
    })
}
