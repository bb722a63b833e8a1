import { existsSync } from 'node:fs'
import { isAbsolute, relative, resolve, sep } from 'node:path'
import { homeAt } from '../../node/home/layout.ts'
import { entryOf } from '../../node/sync/plan/attributes.ts'
import { ancestorsOf } from '../../node/sync/plan/names.ts'
import { parsePath } from '../../node/units/paths.ts'
import type { Download, ObjectInfo } from '../../protocol/api.ts'
import { DamagedError, TooFewPeersError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { nonEmptyPath } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { FileError, UsageError } from '../errors.ts'
import { FileBatch, type FileJob } from '../files/batch.ts'
import { privateFoldersOf } from '../files/kept-metadata.ts'
import { TargetTree } from '../files/target-tree.ts'
import { infoOf } from '../objects.ts'

export const recover: Verb = (program, context) => {
  program
    .command('recover')
    .description("get every object out of stopped peers' homes, with no network")
    .argument('<outdir>', 'the folder to fill', nonEmptyPath)
    .argument('<homes...>', 'the homes of r or more peers; none is changed')
    .action((root: string, folders: string[]) => recoverInto(context, root, folders))
}

async function recoverInto(context: CommandContext, root: string, folders: string[]): Promise<void> {
  const homes = folders.map((folder) => homeAt(parsePath(folder)))
  const around = homes.find((home) => isInside(resolve(root), home.root))
  if (around)
    throw new UsageError(`${quoted(root)} is inside the home ${quoted(around.root)}; choose another folder`)
  // With the first argument forgotten, plaintext would land among a peer's own files, or on top of them.
  const { identityFile, settingsFile } = homeAt(root)
  if (existsSync(identityFile) && existsSync(settingsFile)) {
    throw new UsageError(
      `${quoted(root)} is a member's home; name the folder to fill first, and then the homes`,
    )
  }

  // Loaded here alone, so that no other command pays for it.
  const { openHomes } = await import('../recovery-homes.ts')
  const { recovery, shortfall } = await openHomes(context, homes)
  const batch = new FileBatch<ObjectInfo>(context, 'recovering', 'recovered')
  let cutShort = shortfall
  try {
    const objects: Download[] = []
    try {
      for await (const object of recovery.objects({ signal: context.signal })) objects.push(object)
    } catch (error) {
      // The message speaks of peers that are away, which would mislead here.
      if (error instanceof TooFewPeersError) {
        error.message += '; recover uses only the homes that it is given, so name more'
      }
      // What was found until then is still worth having.
      if (objects.length === 0 || !(error instanceof DamagedError)) throw error
      cutShort = error
    }
    objects.sort((a, b) => (a.name < b.name ? -1 : 1))
    const tree = await TargetTree.open(root, '', objects)
    await batch.run(jobsFor(context, tree, objects))
    await tree.flush()
  } finally {
    await recovery.close()
  }
  context.output.warnIfUnsettled(batch.results)
  await batch.report()
  if (cutShort) throw cutShort
}

/** This may be the last way to the data, so an object that cannot have its own name gets another. */
function jobsFor({ output }: CommandContext, tree: TargetTree, objects: Download[]): FileJob<ObjectInfo>[] {
  const isFolder = (object: Download) => entryOf(object).kind === 'folder'
  const refusals = objects.map((object) =>
    tree.claims.claim(object.name, isFolder(object) ? 'folder' : 'file'),
  )
  const isPrivateFolder = privateFoldersOf(objects)
  let spares = 0
  return objects.map((object, index) => {
    let path = object.name
    if (refusals[index] !== undefined) {
      do path = `rwmesh-recovered-${++spares}`
      while (tree.claims.claim(path) !== undefined)
      output.warn(`${quoted(object.name)} goes to ${path}: ${refusals[index]}`)
    }
    // Under a spare name, it is outside the folder that may have kept it private.
    const isPrivate = path !== object.name && ancestorsOf(object.name).some(isPrivateFolder)
    const write = () => tree.write(path, async () => object, undefined, isPrivate)
    const link = async () =>
      tree.addLink(path, await object.bytes()).catch((error) => {
        if (!(error instanceof FileError)) throw error
        output.warn(`${error.message}; it becomes a file that holds its target`)
        return write()
      })
    const isLink = entryOf(object).kind === 'link'
    const run = async () => {
      await (isFolder(object) ? tree.addFolder(path) : isLink ? link() : write())
      output.warnIfDamaged(object)
      return infoOf(object)
    }
    return { path: object.name, size: object.size, run, isLast: isLink }
  })
}

function isInside(path: string, folder: string): boolean {
  const way = relative(folder, path)
  return way.split(sep)[0] !== '..' && !isAbsolute(way)
}
