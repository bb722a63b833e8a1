import { normalizeName } from '../../protocol/names.ts'
import type { Verb } from '../context.ts'
import { nameToRead } from '../object-names.ts'
import { formatBytes, formatTable } from '../ui/format.ts'

export const history: Verb = (program, context) => {
  program
    .command('history')
    .description('list the versions of an object that are still kept')
    .argument('<name>', 'the object, which may have been deleted')
    .action(async (typedName: string) => {
      const name = normalizeName(await nameToRead(context, typedName))
      const versions = await context.withStore((store) => store.history(name, { signal: context.signal }))
      const rows = versions.map(({ version, modified, kind, size }) => [
        version,
        modified,
        kind === 'content' ? formatBytes(size) : kind,
      ])
      await context.output.result(versions, formatTable([['VERSION', 'WRITTEN', 'SIZE'], ...rows]))
    })
}
