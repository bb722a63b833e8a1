import { stat } from 'node:fs/promises'
import type { ChangeOptions, Store, WriteResult } from '../../protocol/api.ts'
import { normalizeFolder, normalizeName } from '../../protocol/names.ts'
import { ifVersionOption, nonEmptyPath } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { explainFileError, UsageError } from '../errors.ts'
import { FileBatch } from '../files/batch.ts'
import { openInput, readSmallFile } from '../files/input.ts'
import { findSourceFiles, type SourceFile } from '../files/source-tree.ts'
import { upload } from '../files/upload.ts'
import { nameToCreate } from '../object-names.ts'
import { warnIfMeantAsFolder } from '../objects.ts'
import type { ProgressListener } from '../ui/progress.ts'

type PutFlags = ChangeOptions & { recursive?: true }

export const put: Verb = (program, context) => {
  program
    .command('put')
    .description('store a file, sending only what has changed')
    .argument('<file>', 'the file to read, or - for standard input', nonEmptyPath)
    .argument('<name>', 'its name in the store')
    .option('-r, --recursive', 'store every file in the folder <file> under the folder <name>')
    .addOption(ifVersionOption())
    .action(async (path: string, typedName: string, { recursive, ifVersion }: PutFlags) => {
      const meant = await nameToCreate(context, typedName)
      if (recursive) return putTree(context, path, meant)
      const name = normalizeName(meant)
      await upload(context, path, (store, content, common) =>
        store.put(name, content, { ...common, ifVersion }),
      )
      warnIfMeantAsFolder(typedName, name, context.output)
    })
}

async function putTree(context: CommandContext, root: string, typedName: string): Promise<void> {
  if (root === '-') throw new UsageError('-r needs a folder to read, not standard input')
  const { signal } = context
  const batch = new FileBatch<WriteResult>(context, 'storing', 'stored')
  const stats = await stat(root).catch((error) => Promise.reject(explainFileError(error, 'read', root)))
  const files = stats.isDirectory()
    ? await findSourceFiles(root, normalizeFolder(typedName), batch.skip, signal)
    : [{ path: root, name: normalizeName(typedName), size: stats.size }]

  await context.withStore((store) =>
    batch.run(
      files.map((file) => ({ ...file, run: (onProgress) => putFile(store, file, signal, onProgress) })),
    ),
  )
  await batch.report()
}

async function putFile(store: Store, file: SourceFile, signal: AbortSignal, onProgress?: ProgressListener) {
  const small = readSmallFile(file.path, file.size)
  if (small) return store.put(file.name, small, { signal, onProgress })
  const { content, size, close } = await openInput(file.path, signal)
  return store.put(file.name, content, { signal, onProgress, size }).finally(close)
}
