import {
  BusyError,
  NotFoundError,
  OutcomeUnknownError,
  TooFewPeersError,
  VersionConflictError,
} from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import type { FolderStatus } from '../api/sync.ts'
import { reasonOf, StaleError } from './errors.ts'
import { MAX_LISTED } from './limits.ts'
import { ancestorsOf } from './plan/names.ts'
import type { Trees } from './plan/trees.ts'
import type { WorkQueue } from './plan/work-queue.ts'
import type { FolderRecord } from './state/registry.ts'

/** Races and absences, which are expected to pass. One that keeps coming back is reported all the same. */
const PASSING = [StaleError, VersionConflictError, NotFoundError, OutcomeUnknownError, BusyError]
const MAX_PASSING_FAILURES = 5

export function blankStatus({ directory, prefix, exclude }: FolderRecord): FolderStatus {
  const counts = { waitingUploads: 0, waitingDownloads: 0, conflictCount: 0, skippedCount: 0 }
  const lists = { waiting: [], conflicts: [], skipped: [] }
  return { directory, prefix, exclude, state: 'paused', watching: false, ...counts, ...lists }
}

export interface Condition {
  isPausedByUser: boolean
  /** Why the folder cannot be trusted, and what to do about it. */
  trouble: string | undefined
  saveError: unknown
  /** The error that shows too few peers to be there. */
  shortage: unknown
  isBusy: boolean
  skippedCount: number
}

/** The gravest thing that keeps the folder from being up to date. */
export function stateOf(
  directory: string,
  { isPausedByUser, trouble, saveError, shortage, isBusy, skippedCount }: Condition,
): Pick<FolderStatus, 'state' | 'reason' | 'isPausedByUser'> {
  if (isPausedByUser) {
    const rest =
      trouble ?? `changes on both sides wait. To go on, run: rwmesh sync resume ${quoted(directory)}`
    return { state: 'paused', reason: `it was paused on request, and ${rest}`, isPausedByUser }
  }
  if (trouble !== undefined) return { state: 'paused', reason: trouble }
  if (saveError) return { state: 'waiting', reason: `sync cannot keep its records: ${reasonOf(saveError)}` }
  if (shortage) return { state: 'waiting', reason: reasonOf(shortage) }
  if (isBusy) return { state: 'syncing' }
  if (skippedCount === 0) return { state: 'up to date' }
  const what = skippedCount === 1 ? '1 path is' : `${skippedCount} paths are`
  return { state: 'incomplete', reason: `${what} skipped; the rest is in sync` }
}

/** Whether sync has given up on the path for now, so that it is listed as skipped and not as waiting. */
export function isSkipped(trees: Trees, queue: WorkQueue, path: string): boolean {
  if (queue.skips.has(path) || isLasting(queue.failures.get(path))) return true
  // A blocked folder is itself a skip, so with none there is no need to look.
  return queue.skips.size > 0 && ancestorsOf(path).some((folder) => trees.local.get(folder)?.blocked)
}

function isLasting(failure: { count: number; error: unknown } | undefined): boolean {
  if (!failure || failure.error instanceof TooFewPeersError) return false
  return failure.count >= MAX_PASSING_FAILURES || !PASSING.some((kind) => failure.error instanceof kind)
}

/** The lists and counts of a status. */
export function survey(trees: Trees, queue: WorkQueue, stuck: Map<string, string>) {
  const skips = new Map([...queue.skips, ...stuck])
  for (const [path, failure] of queue.failures)
    if (isLasting(failure)) skips.set(path, reasonOf(failure.error))
  const waiters = (key: string, direction: 'up' | 'down') =>
    [...trees.index.get(key)]
      .filter((path) => !isSkipped(trees, queue, path))
      .map((path) => ({ path, direction }))
  const [ups, downs] = [waiters('upload', 'up'), waiters('download', 'down')]
  const conflicts = trees.index.get('conflict')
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
