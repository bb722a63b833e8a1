import { normalizeFolder } from '../../protocol/names.ts'
import { strictOption } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { nameToRead } from '../object-names.ts'
import { listAll } from '../objects.ts'
import { formatBytes, formatTable } from '../ui/format.ts'

export const ls: Verb = (program, context) => {
  program
    .command('ls')
    .description('list all objects under a folder')
    .argument('[prefix]', 'the folder (default: the whole store)')
    .addOption(strictOption())
    .action(async (prefix: string | undefined, { strict }: { strict?: true }) => {
      const { output, signal } = context
      const folder = normalizeFolder(await nameToRead(context, prefix ?? ''))
      const objects = await context.withStore((store) => listAll(store, folder, { signal, strict }))
      output.warnIfUnsettled(objects)
      const rows = objects.map(({ name, version, size, modified }) => [
        `v${version}`,
        formatBytes(size).padStart(10),
        modified.replace(/\.\d+/, ''),
        name,
      ])
      await output.result(objects, formatTable(rows))
    })
}
