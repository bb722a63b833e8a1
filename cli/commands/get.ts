import { posix } from 'node:path'
import { Option } from 'commander'
import { unlessGone } from '../../node/sync/errors.ts'
import { entryOf } from '../../node/sync/plan/attributes.ts'
import type { Download, GetOptions, ObjectInfo, Store } from '../../protocol/api.ts'
import { normalizeFolder, normalizeName, quoted } from '../../protocol/names.ts'
import { byteCount, nonEmptyPath, strictOption, versionNumber } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { FileBatch, type FileJob } from '../files/batch.ts'
import { keptMetadataOf, withKeptMetadata } from '../files/kept-metadata.ts'
import { type KeptPart, lengthOf, type Resumable } from '../files/replace-file.ts'
import { downloadToTarget, isStdout } from '../files/target.ts'
import { TargetTree } from '../files/target-tree.ts'
import { nameToRead } from '../object-names.ts'
import { infoOf, listSome, withObject } from '../objects.ts'
import { formatBytes } from '../ui/format.ts'
import type { ProgressListener } from '../ui/progress.ts'

const oneObjectOption = (flags: string, description: string, parse = byteCount) =>
  new Option(flags, description).argParser(parse).conflicts('recursive')

export const get: Verb = (program, context) => {
  program
    .command('get')
    .description('fetch an object')
    .argument('<name>', 'the object to read')
    .argument('[file]', 'the file to replace, once all has arrived (default: standard output)', nonEmptyPath)
    .option('-r, --recursive', 'fetch everything under the folder <name> into the folder [file]')
    .addOption(oneObjectOption('--offset <bytes>', 'start here, such as 100 or 4k (4096)'))
    .addOption(oneObjectOption('--length <bytes>', 'read at most this much'))
    .addOption(oneObjectOption('--version <version>', 'read this version', versionNumber))
    .addOption(strictOption())
    .action(async (typed: string, path: string | undefined, options: GetOptions & { recursive?: true }) => {
      const name = await nameToRead(context, typed)
      const { offset, length, version, strict } = options
      return options.recursive
        ? getTree(context, normalizeFolder(name), path ?? '-', strict)
        : getObject(context, normalizeName(name), path ?? '-', { offset, length, version, strict })
    })
}

function getObject(context: CommandContext, name: string, path: string, options: GetOptions): Promise<void> {
  const { output, signal } = context
  return reportingKept(context, async (onKept) => {
    const fetch = async (store: Store, onProgress: ProgressListener) => {
      const { offset, length, version } = options
      // An old version of a file that is private now is private too.
      const now =
        version === undefined || isStdout(path) ? undefined : await unlessGone(store.stat(name, { signal }))
      const isPrivate = now && keptMetadataOf(now).isPrivate
      let folder: Download | undefined
      const start = async (reuse: GetOptions['reuse']) => {
        const download = await store.get(name, { ...options, reuse, signal, onProgress })
        if (entryOf(download).kind !== 'folder' || isStdout(path))
          return withKeptMetadata(download, {
            isPrivate,
            isPart: lengthOf({ offset, length }, download.size) < download.size,
          })
        folder = download
        throw new Error('it is an empty folder')
      }
      return downloadToTarget(path, start, signal, { ...options, name, onKept }).catch(async (error) => {
        if (!folder) throw error
        await folder.bytes()
        await TargetTree.open(path, name, [folder])
        return folder
      })
    }
    const download = await withObject(context, name, 'add -r to fetch what is in it', (store) =>
      output.progress('fetching', (show) => fetch(store, show), isStdout(path) && process.stdout.isTTY),
    )
    const info = infoOf(download)
    output.warnIfDamaged(download)
    output.warnIfUnsettled([info])
    if (isStdout(path)) return
    // A later get to this path would write through the link, wherever the store had made it lead.
    if (entryOf(download).kind === 'link')
      output.warn(
        `${quoted(name)} is a symbolic link, and ${quoted(path)} holds its target; get -r makes the link`,
      )
    const written = lengthOf(options, info.size)
    await output.result(info, [`${name}: version ${info.version}; wrote ${formatBytes(written)} to ${path}`])
  })
}

async function getTree(
  context: CommandContext,
  folder: string,
  root: string,
  strict?: boolean,
): Promise<void> {
  if (isStdout(root)) throw new UsageError('-r needs a folder to fill: rwmesh get -r NAME FOLDER')
  const { signal } = context
  const batch = new FileBatch<ObjectInfo>(context, 'fetching', 'fetched')
  const fetchAll = async (store: Store, onKept: Resumable['onKept']) => {
    const objects = await listSome(store, folder, { signal, strict })
    const tree = await TargetTree.open(root, folder, objects)
    const jobs: FileJob<ObjectInfo>[] = []
    const prefix = folder === '' ? '' : `${folder}/`
    // An object with the folder's own name is written inside the folder. It goes last, so that it loses a clash of names.
    const [own, inside] =
      objects[0]?.name === folder ? [objects.slice(0, 1), objects.slice(1)] : [[], objects]
    for (const object of [...inside, ...own]) {
      const { name, size } = object
      // Folder sync stores empty folders and symbolic links as objects too.
      const { kind } = entryOf(object)
      if (kind === 'folder' && name === folder) continue
      const relativeName = name === folder ? posix.basename(name) : name.slice(prefix.length)
      const refusal = tree.claims.claim(relativeName, kind === 'folder' ? 'folder' : 'file')
      const run = async (onProgress?: ProgressListener) => {
        const download = await tree.write(
          relativeName,
          (reuse) => store.get(name, { signal, strict, onProgress, reuse }),
          { name, listedSize: size, onKept },
        )
        context.output.warnIfDamaged(download)
        return infoOf(download)
      }
      const link = async () => {
        // The listed version, since a later one may be a file of any size.
        const download = await store.get(name, { signal, strict, version: object.version })
        await tree.addLink(relativeName, await download.bytes())
        return infoOf(download)
      }
      if (refusal !== undefined) batch.skip(name, refusal)
      else if (kind === 'file') jobs.push({ path: name, size, run })
      else if (kind === 'link') jobs.push({ path: name, size, run: link, isLast: true })
      else await tree.addFolder(relativeName).catch((error) => batch.skip(name, error.message))
    }
    await batch.run(jobs)
    await tree.flush()
  }
  await reportingKept(context, (onKept) => context.withStore((store) => fetchAll(store, onKept)))
  context.output.warnIfUnsettled(batch.results)
  await batch.report()
}

/** Tells the user of the partial files that `work` leaves behind, once the progress bar has gone. */
async function reportingKept(
  context: CommandContext,
  work: (onKept: Resumable['onKept']) => Promise<void>,
): Promise<void> {
  const kept: KeptPart[] = []
  try {
    await work((part) => kept.push(part))
  } finally {
    const [first] = kept
    if (first) {
      const bytes = formatBytes(kept.reduce((sum, { size }) => sum + size, 0))
      const where = kept.length === 1 ? quoted(first.path) : `${kept.length} hidden files`
      context.output.warn(`kept ${bytes} in ${where}; run the same command again to fetch only the rest`)
    }
  }
}
