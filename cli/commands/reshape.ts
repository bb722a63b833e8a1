import type { ReshapeOptions } from '../../protocol/api.ts'
import { codeParameters, memberNames } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { codeWarnings, formatBytes, formatCode, formatCount } from '../ui/format.ts'

export const reshape: Verb = (program, context) => {
  program
    .command('reshape')
    .description('switch to another code or other peers while the store is in use; it ends all history')
    .option('--code <k,r,w,n>', 'the new code (default: the present one)', codeParameters)
    .option('--add <name...>', 'spares that get a slot', memberNames)
    .option('--remove <name...>', 'peers that leave the store', memberNames)
    .addHelpText('after', '\nWith no option, it finishes a reshape that was interrupted.')
    .action(async ({ code, add, remove }: ReshapeOptions) => {
      const report = await context.withProgress('switching', ({ store }, common) =>
        store.reshape({ code, add, remove, ...common }),
      )
      await context.output.result(report, [
        `the code is ${formatCode(report.code)}, on ${report.peers.join(', ')}`,
        `switched ${formatCount(report.objects, 'object')}, ${formatBytes(report.bytes)}`,
        ...codeWarnings(report.code),
      ])
    })
}
