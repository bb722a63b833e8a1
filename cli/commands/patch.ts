import type { PatchOptions } from '../../protocol/api.ts'
import { normalizeName } from '../../protocol/names.ts'
import { byteCount, ifVersionOption, nonEmptyPath } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { upload } from '../files/upload.ts'
import { nameToChange } from '../object-names.ts'

export const patch: Verb = (program, context) => {
  program
    .command('patch')
    .description('overwrite or extend part of an object')
    .argument('<name>', 'the object to change')
    .argument('<file>', 'the new bytes, or - for standard input', nonEmptyPath)
    .requiredOption('--offset <bytes>', 'where the new bytes go, such as 100 or 4k (4096)', byteCount)
    .addOption(ifVersionOption())
    .action(async (typedName: string, path: string, { offset, ifVersion }: PatchOptions) => {
      const name = normalizeName(await nameToChange(context, typedName))
      await upload(context, path, (store, content, common) =>
        store.patch(name, content, { ...common, offset, ifVersion }),
      )
    })
}
