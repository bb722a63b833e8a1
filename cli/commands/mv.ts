import { normalizeName } from '../../protocol/names.ts'
import { ifVersionOption } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { nameAfterPath, nameToChange, nameToCreate } from '../object-names.ts'
import { warnIfMeantAsFolder, withObject } from '../objects.ts'

export const mv: Verb = (program, context) => {
  program
    .command('mv')
    .description('rename an object; no content moves')
    .argument('<old>', 'the object')
    .argument('<new>', 'its new name, which must be free')
    .addOption(ifVersionOption())
    .action(async (typedFrom: string, typedTo: string, { ifVersion }: { ifVersion?: number }) => {
      const { output, signal } = context
      const meant = await nameToChange(context, typedFrom)
      const from = normalizeName(meant)
      const to = normalizeName(await (meant === typedFrom ? nameToCreate : nameAfterPath)(context, typedTo))
      const advice = 'rename the objects in it one by one'
      const result = await withObject(context, from, advice, (store) =>
        store.move(from, to, { signal, ifVersion }),
      )
      warnIfMeantAsFolder(typedTo, to, output)
      await output.result(result, [`renamed ${from} to ${to}, now version ${result.version}`])
    })
}
