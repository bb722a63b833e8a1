import { homedir } from 'node:os'
import { resolve } from 'node:path'
import { type Command, Option } from 'commander'
import type { FolderOptions, FolderStatus, PassOptions, PassReport } from '../../node/api/sync.ts'
import type { Parts } from '../../node/control/methods.ts'
import type { OperationOptions } from '../../protocol/api.ts'
import { nonEmptyPath } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { describeFolder, describePath, describeStart } from '../ui/folder-status.ts'

const NO_NODE = 'no node is running, so folders are not kept in sync; start one with "rwmesh run --detach"'

class SyncIncompleteError extends Error {
  override name = 'SyncIncompleteError'
}

export const sync: Verb = (program, context) => {
  const { output, signal } = context
  const group = program
    .command('sync')
    .description('keep a folder the same for all members')
    .usage('<dir> --once | <command>')
    .argument('[dir]', 'the folder', nonEmptyPath)
    .option('--once', 'make one full pass, and exit')
    .option('--verify', 'with --once: read every file, however unchanged it looks')
  withFolderOptions(group).action(async (dir: string | undefined, flags: PassOptions & { once?: true }) => {
    const { once, verify, prefix, exclude } = flags
    if (dir === undefined || !once) {
      throw new UsageError(
        'use "rwmesh sync DIR --once" for one pass, or "rwmesh sync add DIR" to keep it in sync',
      )
    }
    await runPass(context, ({ sync }, common) =>
      sync.once(resolve(dir), { verify, prefix, exclude, typedIn: typedIn(), ...common }),
    )
  })
  const folderCommand = (name: string, description: string) =>
    group.command(name).description(description).argument('<dir>', 'the folder', nonEmptyPath)

  withFolderOptions(folderCommand('add', 'have the running node keep a folder in sync, across restarts'))
    .option(
      '--direct',
      'also exchange changes directly with other members (default: as last time, or else on)',
    )
    .option('--no-direct', 'send and fetch changes only through the store')
    .action((dir: string, _, command: Command) => {
      const { prefix, exclude, direct } = command.optsWithGlobals<FolderOptions>()
      return startSyncing(context, ({ sync }) =>
        sync.add(resolve(dir), { prefix, exclude, direct, typedIn: typedIn(), signal }),
      )
    })

  folderCommand('remove', 'stop syncing a folder; its files stay, here and in the store').action(
    async (dir: string) => {
      const removed = await context.withStore((_, { parts }) => parts.sync.remove(resolve(dir), { signal }))
      await output.result(removed, [`${removed.directory} is no longer synced; nothing was deleted`])
    },
  )

  group
    .command('status')
    .description('show what waits in each folder, why, and who else has it')
    .argument('[path]', 'show instead whether this one path is synced or left out, and why', nonEmptyPath)
    .action((path: string | undefined) =>
      context.withStore(async (_, { parts, node }) => {
        if (path !== undefined) {
          const report = await parts.sync.explain(resolve(path), { signal })
          return output.result(report, describePath(report))
        }
        const folders = await parts.sync.status({ signal })
        const none = ['no folder is synced; see "rwmesh sync add --help"']
        await output.result(folders, folders.length > 0 ? folders.flatMap(describeFolder) : none)
        if (!node.lasting && folders.length > 0) output.warn(NO_NODE)
      }),
    )

  folderCommand(
    'pause',
    'stop all transfers of a folder until "sync resume"; changes on both sides wait',
  ).action(async (dir: string) => {
    const folder = await context.withStore((_, { parts }) => parts.sync.pause(resolve(dir), { signal }))
    await output.result(folder, describeFolder(folder))
  })

  folderCommand('resume', 'go on with a paused folder; one whose files were gone needs --restore or --delete')
    .addOption(new Option('--restore', 'fetch the missing files from the store').conflicts('delete'))
    .option('--delete', 'delete the missing files for everyone')
    .action((dir: string, flags: { restore?: true; delete?: true }) => {
      const choice = flags.restore ? 'restore' : flags.delete && 'delete'
      return choice
        ? runPass(context, ({ sync }, common) => sync.resume(resolve(dir), { choice, ...common }))
        : startSyncing(context, ({ sync }) => sync.unpause(resolve(dir), { signal }))
    })
}

function withFolderOptions(command: Command): Command {
  return command
    .option('--prefix <name>', 'its place in the store (default: as last time, or else the whole store)')
    .option(
      '--exclude <path>',
      'leave out this path or pattern, on this member only; repeat for more, or give "" for none',
      (folder: string, earlier: string[] = []) => (folder === '' ? earlier : [...earlier, folder]),
    )
}

function typedIn(): FolderOptions['typedIn'] {
  return { workingDirectory: process.cwd(), userHome: homedir() }
}

function startSyncing(
  context: CommandContext,
  start: (parts: Parts) => Promise<FolderStatus>,
): Promise<void> {
  return context.withStore(async (_, { parts, node }) => {
    const folder = await start(parts)
    await context.output.result(folder, describeStart(folder))
    if (!node.lasting) context.output.warn(NO_NODE)
  })
}

async function runPass(
  context: CommandContext,
  start: (parts: Parts, options: OperationOptions) => Promise<PassReport>,
) {
  const report = await context.withProgress('syncing', start)
  const { uploaded, downloaded, renamed, deletedHere, deletedInStore, state, reason } = report
  const counts = {
    uploaded,
    downloaded,
    renamed,
    'deleted here': deletedHere,
    'deleted in the store': deletedInStore,
  }
  const done = Object.entries(counts).flatMap(([what, count]) => (count > 0 ? `${count} ${what}` : []))
  // A folder that is not added neither watches nor exchanges directly, and that is no news.
  const isDirect = report.isDirect || undefined
  const lines = describeFolder({ ...report, reason: undefined, watching: true, isDirect })
  await context.output.result(report, done.length > 0 ? [...lines, `  ${done.join(', ')}`] : lines)
  if (state !== 'up to date') throw new SyncIncompleteError(reason ?? 'some files kept changing; try again')
}
