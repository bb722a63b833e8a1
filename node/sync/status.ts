import { quoted } from '../../protocol/names.ts'
import type { FolderStatus, Whereabouts } from '../api/sync.ts'
import { reasonOf } from './errors.ts'
import { heldRepositories } from './held-repositories.ts'
import { MAX_LISTED } from './limits.ts'
import { noticesOf } from './notices.ts'
import type { FolderParts } from './parts.ts'
import { failureAt, isSkipped, lastingFailures } from './run/failures.ts'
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
  const neighbours = [...new Set(parts.offers.colleagues.map(({ name }) => name))].sort()
  return {
    ...found,
    isDirect: parts.direct !== undefined,
    ...(neighbours.length > 0 && { neighbours }),
    ...(progress && { progress }),
    ...noticesOf(parts, loop.areTreesCurrent),
    ...verdictOf(parts, loop, found),
  }
}

export function progressOf({ progress, steps, commits, state }: FolderParts): FolderStatus['progress'] {
  // A file that is only being read for an edit has all its way before it.
  const isFetching = (path: string) => (steps.running.get(path)?.do ?? 'noteEdit') !== 'noteEdit'
  const inStep = { has: (path: string) => commits.running.has(path) || isFetching(path) }
  const upload = progress.upload.report(inStep, state.isPausedByUser)
  const download = progress.download.report(steps.running, state.isPausedByUser)
  return (upload || download) && { ...(upload && { upload }), ...(download && { download }) }
}

/** Whether sync knows of a change on either side that it has yet to deal with. */
export function hasChanges(parts: FolderParts): boolean {
  const { trees, queue, steps } = parts
  if (queue.postponedCount > queue.failures.size) return true
  for (const [path, step] of steps.running)
    if (step.do !== 'hashLocal' && !queue.failures.has(path)) return true
  for (const status of ['upload', 'download'] as const)
    for (const path of trees.byStatus.get(status)) if (!isSkipped(parts, path)) return true
  return false
}

/** Who else has the change at `path` that is not in the store. */
export function whereaboutsOf({ trees, direct }: FolderParts, path: string): Whereabouts {
  const held = trees.replica.held.get(path)
  if (!held || !trees.commits.unstored.has(path) || trees.hasUnnotedChange(path)) return {}
  const { author, parcelsAt } = held
  const members = held.with && direct?.neighbours.all.map(({ name }) => name)
  const holders = held.with?.filter((name) => members?.includes(name) ?? true)
  return {
    ...(author !== trees.author && { author }),
    ...(holders?.length && { with: holders.toSorted() }),
    ...(parcelsAt?.length && { parcelsAt: parcelsAt.toSorted() }),
  }
}

/** Who made the change at `path` that this member has yet to fetch, if another member is known to have. */
export function senderOf({ trees }: FolderParts, path: string): Whereabouts {
  const author = trees.remote.get(path)?.edit?.author
  return author === undefined || author === trees.author ? {} : { author }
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
  for (const [path, error] of lastingFailures(parts)) skips.set(path, reasonOf(error))
  const waiters = (status: 'upload' | 'download', direction: 'up' | 'down') =>
    [...trees.byStatus.get(status)]
      .filter((path) => !isSkipped(parts, path))
      .map((path) => ({ path, direction }))
  const [ups, downs] = [waiters('upload', 'up'), waiters('download', 'down')]
  const conflicts = trees.byStatus.get('conflict')
  return {
    waitingUploads: ups.length,
    sharedUploads: ups.filter(({ path }) => whereaboutsOf(parts, path).with).length,
    waitingDownloads: downs.length,
    waiting: [...ups, ...downs].slice(0, MAX_LISTED).map((waiter) => {
      const failure = failureAt(parts, waiter.path)
      const isUp = waiter.direction === 'up'
      const isDeletion = isUp && !trees.local.get(waiter.path)
      return {
        ...waiter,
        ...(isDeletion && { isDeletion }),
        ...(isUp ? whereaboutsOf : senderOf)(parts, waiter.path),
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
