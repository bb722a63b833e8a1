import type { FolderStatus, PathReport } from '../../node/api/sync.ts'
import { describeExchange, noteOn, sharedPart, toWhom, whereIs } from '../../node/monitoring/exchange.ts'
import { notesOnExclusions } from '../../node/monitoring/exclusions.ts'
import { formatCount, formatProgress } from './format.ts'

/** How many entries of each list are printed. --json gives more. */
const SHOWN = 10

export function describeStart(folder: FolderStatus): string[] {
  if (folder.state === 'paused') return describeFolder(folder)
  return [
    `syncing ${titleOf(folder)}; see "rwmesh sync status"`,
    ...indented([...noticesOf(folder), ...skippedIn(folder)]),
  ]
}

export function describePath(report: PathReport): string[] {
  const { directory, path, name, state, reason, direction, waitingUploads, isHere, isStored } = report
  const place = isStored
    ? `the store has ${direction === 'up' || waitingUploads ? 'an earlier version of it' : 'it'} as ${name || '/'}`
    : isStored === false
      ? 'the store does not have it'
      : 'the store could not be asked for it'
  const isNotable = isStored && isHere && (state === 'left out' || state === 'skipped')
  const where = waitingUploads
    ? `${formatCount(waitingUploads, 'change')} in it, not yet in the store`
    : direction && whereIs({ ...report, direction })
  const details = [
    reason,
    ...(where ? [where] : []),
    isNotable ? `${place} already, where the other members can read it` : place,
  ]
  return [`${path === '' ? directory : `${path} in ${directory}`}: ${state}`, ...indented(details)]
}

function titleOf({ directory, prefix }: FolderStatus): string {
  return `${directory} with ${prefix === '' ? 'the whole store' : `${prefix}/`}`
}

export function describeFolder(folder: FolderStatus): string[] {
  if (folder.isForgotten) return [folder.reason ?? '']
  const { state, reason, waiting, waitingUploads, waitingDownloads, conflicts } = folder
  const { upload, download } = folder.progress ?? {}
  const details = [
    ...(reason ? [reason] : []),
    ...(upload ? [`sent${toWhom(folder)} ${formatProgress(upload)}`] : []),
    ...(download ? [`fetched ${formatProgress(download)}`] : []),
    ...noticesOf(folder),
    ...(folder.watching || state === 'paused' || state === 'syncing'
      ? []
      : ['changes here are found by rescans only']),
    ...list(
      `${formatCount(waitingUploads, 'change')} to send${sharedPart(folder)}, ${waitingDownloads} to fetch`,
      waitingUploads + waitingDownloads,
      waiting.map((change) => {
        const { path, direction, isDeletion } = change
        const note = noteOn(change, folder)
        return `${direction === 'up' ? 'send ' : 'fetch'} ${isDeletion ? 'the deletion of ' : ''}${path}${note && `: ${note}`}`
      }),
    ),
    ...list('conflict copies, to merge or delete', folder.conflictCount, conflicts),
    ...skippedIn(folder),
  ]
  return [`${titleOf(folder)}: ${state}`, ...indented(details)]
}

function noticesOf(folder: FolderStatus): string[] {
  const exchange = describeExchange(folder)
  return [
    ...(exchange ? [exchange] : []),
    ...notesOnExclusions(folder).map(({ text, isWarning }) => (isWarning ? `warning: it ${text}` : text)),
    ...(folder.warnings ?? []).map((warning) => `warning: ${warning}`),
  ]
}

function skippedIn({ skipped, skippedCount }: FolderStatus): string[] {
  return list(
    'skipped',
    skippedCount,
    skipped.map(({ path, reason }) => `${path}: ${reason}`),
  )
}

function list(heading: string, total: number, items: string[]): string[] {
  if (total === 0) return []
  return [
    `${heading}:`,
    ...indented([...items.slice(0, SHOWN), ...(total > SHOWN ? [`and ${total - SHOWN} more`] : [])]),
  ]
}

function indented(lines: string[]): string[] {
  return lines.map((line) => `  ${line}`)
}
