import type { FolderStatus } from '../../node/api/sync.ts'
import { describeExchange, reassurance, sharedPart, toWhom } from '../../node/monitoring/exchange.ts'
import { type Answers, answersTo, type MemberRow, type Verdict } from '../../node/monitoring/summary.ts'
import type { DirectionStatus, StoreStatus } from '../../protocol/api.ts'
import type { Verb } from '../context.ts'
import { formatCode, formatCount, formatProgress, formatRate, formatTable } from '../ui/format.ts'

export const status: Verb = (program, context) => {
  program
    .command('status')
    .description('show who is reachable, and if that is enough')
    .option('--survey', "also count secrecy and a reshape's progress, which reads every record")
    .action((options: { survey?: true }) =>
      context.withStore(async (store, { parts, node }) => {
        const { output, signal } = context
        const report = await store.status({ signal })
        const folders = await parts.sync.status({ signal })
        const survey = options.survey && report.canRead ? await store.survey({ signal }) : undefined
        const answers = answersTo(report, survey)
        const note = node.lasting && reassurance(report.canWrite, folders)
        await output.result({ ...report, folders, survey }, [
          answers.headline,
          ...(note ? [note] : []),
          '',
          ...formatTable([
            ...summary(report, answers),
            ...transferRows(report),
            ...folders.flatMap((folder) => folderRows(folder, node.lasting)),
          ]),
          '',
          ...memberTable(report, answers),
        ])
      }),
    )
}

function summary({ code, canRead }: StoreStatus, answers: Answers): string[][] {
  const { read, write, reshape, scrub, secrecy } = answers
  const verdict = ({ can, margin, quorum }: Verdict) => `${can ? 'yes' : 'no'}: ${margin} (${quorum})`
  return [
    ['can read', verdict(read)],
    ['can write', verdict(write)],
    ['code', formatCode(code)],
    ...(reshape ? [['reshaping', reshape.text]] : []),
    ['last scrub', scrub.text],
    [
      'secrecy',
      secrecy?.text ?? (canRead ? 'add --survey to count it' : 'unknown, since this node cannot read'),
    ],
  ]
}

function transferRows({ transfers }: StoreStatus): string[][] {
  const describe = ({ bytesPerSecond, limit, progress }: DirectionStatus) =>
    formatRate(bytesPerSecond) +
    (limit === undefined ? ', no limit' : `, limit ${formatRate(limit)}`) +
    (progress ? `; ${formatCount(progress.objects, 'object')}: ${formatProgress(progress)}` : '')
  return Object.entries(transfers ?? {}).map(([direction, status]) => [direction, describe(status)])
}

function folderRows(folder: FolderStatus, isRunning: boolean): string[][] {
  if (folder.isForgotten) return [['sync', folder.reason ?? '']]
  if (!isRunning) return [['sync', `${folder.directory}: stopped, since no node is running`]]
  const { directory, state, reason, waitingUploads, waitingDownloads, conflictCount, skippedCount } = folder
  const facts = [
    reason ? `${state} (${reason})` : state,
    waitingUploads > 0 && `${waitingUploads} to send${sharedPart(folder)}`,
    waitingDownloads > 0 && `${waitingDownloads} to fetch`,
    conflictCount > 0 && formatCount(conflictCount, 'conflict'),
    skippedCount > 0 && `${skippedCount} skipped`,
  ]
  const { upload, download } = folder.progress ?? {}
  const exchange = describeExchange(folder)
  return [
    ['sync', `${directory}: ${facts.filter(Boolean).join(', ')}`],
    ...(exchange ? [['', exchange]] : []),
    ...(upload ? [['', `sending${toWhom(folder)} ${formatProgress(upload)}`]] : []),
    ...(download ? [['', `fetching ${formatProgress(download)}`]] : []),
  ]
}

function memberTable({ self, peers, clients }: StoreStatus, answers: Answers): string[] {
  const slots = new Map([...peers, ...clients].map(({ name, slot }) => [name, slot]))
  const row = ({ name, kind, state, detail }: MemberRow) => {
    const note = name === self ? 'this node' : detail
    return [state, kind, slots.get(name) ?? '-', note ? `${name} (${note})` : name]
  }
  return formatTable([['STATE', 'ROLE', 'SLOT', 'NAME'], ...[...answers.peers, ...answers.others].map(row)])
}
