import { resolve } from 'node:path'
import { type Command, Option } from 'commander'
import type { FolderOptions, FolderStatus, PassOptions, PassReport } from '../../node/api/sync.ts'
import type { Parts } from '../../node/control/methods.ts'
import type { OperationOptions } from '../../protocol/api.ts'
import { nonEmptyPath } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { formatCount, formatProgress } from '../ui/format.ts'

/** How many entries of each list are printed. --json gives more. */
const SHOWN = 10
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
      sync.once(resolve(dir), { verify, prefix, exclude, ...common }),
    )
  })
  const folderCommand = (name: string, description: string) =>
    group.command(name).description(description).argument('<dir>', 'the folder', nonEmptyPath)

  withFolderOptions(
    folderCommand('add', 'have the running node keep a folder in sync, across restarts'),
  ).action((dir: string, _, command: Command) => {
    const { prefix, exclude } = command.optsWithGlobals<FolderOptions>()
    return startSyncing(context, ({ sync }) => sync.add(resolve(dir), { prefix, exclude, signal }))
  })

  folderCommand('remove', 'stop syncing a folder; its files stay, here and in the store').action(
    async (dir: string) => {
      const removed = await context.withStore((_, { parts }) => parts.sync.remove(resolve(dir), { signal }))
      await output.result(removed, [`${removed.directory} is no longer synced; nothing was deleted`])
    },
  )

  group
    .command('status')
    .description('show what waits in each folder, and why')
    .action(() =>
      context.withStore(async (_, { parts, node }) => {
        const folders = await parts.sync.status({ signal })
        const none = ['no folder is synced; see "rwmesh sync add --help"']
        await output.result(folders, folders.length > 0 ? folders.flatMap(describe) : none)
        if (!node.lasting && folders.length > 0) output.warn(NO_NODE)
      }),
    )

  folderCommand(
    'pause',
    'stop all transfers of a folder until "sync resume"; changes on both sides wait',
  ).action(async (dir: string) => {
    const folder = await context.withStore((_, { parts }) => parts.sync.pause(resolve(dir), { signal }))
    await output.result(folder, describe(folder))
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
      '--exclude <subfolder>',
      'leave this out, on this member only; repeat for more, or give "" for none',
      (folder: string, earlier: string[] = []) => (folder === '' ? earlier : [...earlier, folder]),
    )
}

function startSyncing(
  context: CommandContext,
  start: (parts: Parts) => Promise<FolderStatus>,
): Promise<void> {
  return context.withStore(async (_, { parts, node }) => {
    const folder = await start(parts)
    const started = [`syncing ${titleOf(folder)}; see "rwmesh sync status"`]
    await context.output.result(folder, folder.state === 'paused' ? describe(folder) : started)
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
  const lines = describe({ ...report, reason: undefined, watching: true })
  await context.output.result(report, done.length > 0 ? [...lines, `  ${done.join(', ')}`] : lines)
  if (state !== 'up to date') throw new SyncIncompleteError(reason ?? 'some files kept changing; try again')
}

function titleOf({ directory, prefix }: FolderStatus): string {
  return `${directory} with ${prefix === '' ? 'the whole store' : `${prefix}/`}`
}

function describe(folder: FolderStatus): string[] {
  if (folder.isForgotten) return [folder.reason ?? '']
  const { state, reason, exclude, waiting, waitingUploads, waitingDownloads, conflicts, skipped } = folder
  const list = (heading: string, total: number, items: string[]) =>
    total === 0
      ? []
      : [
          `${heading}:`,
          ...items.slice(0, SHOWN).map((item) => `  ${item}`),
          ...(total > SHOWN ? [`  and ${total - SHOWN} more`] : []),
        ]
  const { upload, download } = folder.progress ?? {}
  const details = [
    ...(reason ? [reason] : []),
    ...(folder.warnings ?? []).map((warning) => `warning: ${warning}`),
    ...(upload ? [`sent ${formatProgress(upload)}`] : []),
    ...(download ? [`fetched ${formatProgress(download)}`] : []),
    ...(exclude.length > 0 ? [`leaves out ${exclude.join(', ')}`] : []),
    ...(folder.watching || state === 'paused' || state === 'syncing'
      ? []
      : ['changes here are found by rescans only']),
    ...list(
      `${formatCount(waitingUploads, 'change')} to send, ${waitingDownloads} to fetch`,
      waitingUploads + waitingDownloads,
      waiting.map(({ path, direction, isDeletion, reason: why }) => {
        const note = why === undefined || why === reason ? '' : `: ${why}`
        return `${direction === 'up' ? 'send ' : 'fetch'} ${isDeletion ? 'the deletion of ' : ''}${path}${note}`
      }),
    ),
    ...list('conflict copies, to merge or delete', folder.conflictCount, conflicts),
    ...list(
      'skipped',
      folder.skippedCount,
      skipped.map(({ path, reason: why }) => `${path}: ${why}`),
    ),
  ]
  return [`${titleOf(folder)}: ${state}`, ...details.map((line) => `  ${line}`)]
}
