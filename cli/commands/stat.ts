import { normalizeName } from '../../protocol/names.ts'
import { strictOption } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { nameToRead } from '../object-names.ts'
import { withObject } from '../objects.ts'
import { formatBytes, formatTable } from '../ui/format.ts'

export const stat: Verb = (program, context) => {
  program
    .command('stat')
    .description("show an object's version, size and time")
    .argument('<name>', 'the object')
    .addOption(strictOption())
    .action(async (typedName: string, { strict }: { strict?: true }) => {
      const { output, signal } = context
      const name = normalizeName(await nameToRead(context, typedName))
      const info = await withObject(context, name, '"rwmesh ls" lists it', (store) =>
        store.stat(name, { signal, strict }),
      )
      output.warnIfUnsettled([info])
      const rows = [
        ['name', info.name],
        ['version', info.version],
        ['size', `${info.size} (${formatBytes(info.size)})`],
        ['modified', info.modified],
      ]
      await output.result(info, formatTable(rows))
    })
}
