import type { RestoreOptions } from '../../protocol/api.ts'
import { normalizeName } from '../../protocol/names.ts'
import { ifVersionOption, versionNumber } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { nameToRead } from '../object-names.ts'
import { formatWrite } from '../ui/format.ts'

export const restore: Verb = (program, context) => {
  program
    .command('restore')
    .description('bring back an earlier version, as a new one')
    .argument('<name>', 'the object, which may have been deleted')
    .option('--version <version>', 'this version (default: the one before the current one)', versionNumber)
    .addOption(ifVersionOption())
    .action(async (typedName: string, { version, ifVersion }: RestoreOptions) => {
      const name = normalizeName(await nameToRead(context, typedName))
      const result = await context.withProgress('restoring', ({ store }, common) =>
        store.restore(name, { version, ifVersion, ...common }),
      )
      await context.output.result(result, [
        `restored version ${result.restoredVersion} as ${formatWrite(result)}`,
      ])
    })
}
