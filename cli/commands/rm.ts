import type { RemoveResult } from '../../protocol/api.ts'
import { InvalidInputError, NotFoundError } from '../../protocol/errors.ts'
import { normalizeFolder, normalizeName, quoted } from '../../protocol/names.ts'
import { ifVersionOption } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { FileBatch } from '../files/batch.ts'
import { nameToChange } from '../object-names.ts'
import { listSome, withObject } from '../objects.ts'

export const rm: Verb = (program, context) => {
  program
    .command('rm')
    .description('delete an object')
    .argument('<name>', 'the object')
    .option('-r, --recursive', 'delete everything under the folder <name>')
    .addOption(ifVersionOption())
    .action(async (typedName: string, { recursive, ifVersion }: { recursive?: true; ifVersion?: number }) => {
      const meant = await nameToChange(context, typedName)
      // A script that ran twice would otherwise delete the synced folder for everyone the second time.
      if (recursive && meant !== typedName) {
        throw new NotFoundError(
          `no folder is called ${quoted(typedName)}; to delete that synced folder for everyone, give its name in the store, ${quoted(meant)}`,
        )
      }
      // The root is not a name, so an unset shell variable cannot empty the store.
      if (recursive && normalizeFolder(meant) === '') {
        throw new InvalidInputError(
          `the name ${quoted(typedName)} is empty, and rm -r does not take the whole store; name a folder in it`,
        )
      }
      const name = normalizeName(meant)
      if (recursive) return removeTree(context, name)
      const { output, signal } = context
      const advice = 'add -r to delete what is in it'
      const result = await withObject(context, name, advice, (store) =>
        store.remove(name, { signal, ifVersion }),
      )
      await output.result(result, [`deleted ${name}`])
    })
}

async function removeTree(context: CommandContext, folder: string): Promise<void> {
  const { signal } = context
  const batch = new FileBatch<RemoveResult>(context, 'deleting', 'deleted')
  await context.withStore(async (store) => {
    const objects = await listSome(store, folder, { signal })
    await batch.run(
      objects.map(({ name }) => ({ path: name, size: 0, run: () => store.remove(name, { signal }) })),
    )
  })
  await batch.report()
}
