import { quoted } from '../../protocol/names.ts'
import type { FolderStatus } from '../api/sync.ts'
import { reasonOf } from './errors.ts'
import { heldRepositories } from './held-repositories.ts'
import { MAX_LISTED } from './limits.ts'
import { noticesOf } from './notices.ts'
import type { FolderParts } from './parts.ts'
import { isLasting } from './plan/work-queue.ts'
import type { FolderRecord } from './state/registry-file.ts'
import type { WorkLoop } from './work-loop.ts'

type Verdict = Pick<FolderStatus, 'state' | 'reason' | 'isPausedByUser'>

export function blankStatus({
  directory,
  prefix,
  exclude,
}: Pick<FolderRecord, 'directory' | 'prefix' | 'exclude'>): FolderStatus {
  const counts = { waitingUploads: 0, waitingDownloads: 0, conflictCount: 0, skippedCount: 0 }
  const lists = { waiting: [], conflicts: [], skipped: [] }
  return { directory, prefix, exclude, state: 'paused', watching: false, ...counts, ...lists }
}

export function statusOf(parts: FolderParts, loop: WorkLoop): FolderStatus {
  const progress = progressOf(parts)
  const found = { ...blankStatus(parts), ...listsOf(parts), watching: parts.rescans.isWatching }
  return {
    ...found,
    ...(progress && { progress }),
    ...noticesOf(parts, loop.areTreesCurrent),
    ...verdictOf(parts, loop, found),
  }
}

export function progressOf({ progress, dispatcher, state }: FolderParts): FolderStatus['progress'] {
  const upload = progress.upload.report(dispatcher.running, state.isPausedByUser)
  const download = progress.download.report(dispatcher.running, state.isPausedByUser)
  return (upload || download) && { ...(upload && { upload }), ...(download && { download }) }
}

/** Whether sync knows of a change on either side that it has yet to deal with. */
export function hasChanges({ trees, queue, dispatcher }: FolderParts): boolean {
  if (queue.postponedCount > queue.failures.size) return true
  for (const [path, step] of dispatcher.running)
    if (step.do !== 'hashLocal' && !queue.failures.has(path)) return true
  for (const status of ['upload', 'download'] as const)
    for (const path of trees.byStatus.get(status)) if (!queue.isSkipped(path, trees)) return true
  return false
}

/** Names the gravest thing that keeps the folder from being up to date. */
function verdictOf(parts: FolderParts, loop: WorkLoop, { skippedCount }: FolderStatus): Verdict {
  const { state, feed, scanner } = parts
  const resume = `rwmesh sync resume ${quoted(parts.directory)}`
  const trouble = state.trouble?.needsChoice
    ? `${state.trouble.reason}. Nothing was deleted for this. To fetch what is missing, run: ${resume} --restore. ` +
      'To make the store match the folder, for everyone, use --delete'
    : state.trouble?.reason
  if (state.isPausedByUser) {
    const rest = trouble ?? `changes on both sides wait. To go on, run: ${resume}`
    return { state: 'paused', reason: `it was paused on request, and ${rest}`, isPausedByUser: true }
  }
  if (trouble !== undefined) return { state: 'paused', reason: trouble }
  if (loop.saveError)
    return { state: 'waiting', reason: `sync cannot keep its records: ${reasonOf(loop.saveError)}` }
  if (feed.shortage) return { state: 'waiting', reason: reasonOf(feed.shortage) }
  if (!loop.areTreesCurrent || scanner.hasWork || hasChanges(parts)) return { state: 'syncing' }
  if (skippedCount === 0) return { state: 'up to date' }
  const what = skippedCount === 1 ? '1 path is' : `${skippedCount} paths are`
  return { state: 'incomplete', reason: `${what} skipped; the rest is in sync` }
}

function listsOf(parts: FolderParts) {
  const { trees, queue, changes } = parts
  const skips = new Map([...queue.skips, ...changes.stuck, ...heldRepositories(parts)])
  for (const [path, failure] of queue.failures)
    if (isLasting(failure)) skips.set(path, reasonOf(failure.error))
  const waiters = (status: 'upload' | 'download', direction: 'up' | 'down') =>
    [...trees.byStatus.get(status)]
      .filter((path) => !queue.isSkipped(path, trees))
      .map((path) => ({ path, direction }))
  const [ups, downs] = [waiters('upload', 'up'), waiters('download', 'down')]
  const conflicts = trees.byStatus.get('conflict')
  return {
    waitingUploads: ups.length,
    waitingDownloads: downs.length,
    waiting: [...ups, ...downs].slice(0, MAX_LISTED).map((waiter) => {
      const failure = queue.failures.get(waiter.path)
      const isDeletion = waiter.direction === 'up' && !trees.local.get(waiter.path)
      return {
        ...waiter,
        ...(isDeletion && { isDeletion }),
        ...(failure && { reason: reasonOf(failure.error) }),
      }
    }),
    conflicts: [...conflicts].sort().slice(0, MAX_LISTED),
    conflictCount: conflicts.size,
    skipped: [...skips]
      .sort()
      .slice(0, MAX_LISTED)
      .map(([path, reason]) => ({ path, reason })),
    skippedCount: skips.size,
  }
}
