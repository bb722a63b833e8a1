import type { FolderStatus, StatusOptions } from '../api/sync.ts'
import { attempt } from './errors.ts'
import { STATUS_WAIT_MS } from './limits.ts'
import type { FolderParts } from './parts.ts'
import { hasChanges, statusOf } from './status.ts'
import type { WorkLoop } from './work-loop.ts'

export const STILL_LOOKING = 'it is still looking for changes, here and in the store'

/**
 * A status that does not rest on the watcher, or on a connection that a sleep may have ended. Before it says that
 * nothing waits, it asks the store for news and looks at every entry in the directory.
 */
export async function freshStatusOf(
  parts: FolderParts,
  loop: WorkLoop,
  { signal: given, isPolled }: StatusOptions,
): Promise<FolderStatus> {
  const { state, feed, rescans, rehashes, wakeUp, clock } = parts
  const isQuiet = () => state.current.name === 'running' && !feed.shortage && !hasChanges(parts)
  const before = isPolled ? statusOf(parts, loop) : confirmedStatusOf(parts, loop)
  if (isPolled) {
    rescans.walkSoon()
    wakeUp.notify()
  }
  if (isPolled || !isQuiet()) return before

  const patience = new AbortController()
  const cancel = clock.after(STATUS_WAIT_MS, () => patience.abort())
  const signal = AbortSignal.any([parts.signal, patience.signal, ...(given ? [given] : [])])
  try {
    await feed.catchUp(signal)
    if (isQuiet()) {
      rescans.wantWalk()
      rehashes.rereadSuspects()
      // A transfer that this has found may take long, and the status can tell of it at once.
      await loop.untilRest(signal, () => !isQuiet())
    }
    return statusOf(parts, loop)
  } catch (error) {
    given?.throwIfAborted()
    if (!signal.aborted) throw error
    return { ...before, state: 'syncing', reason: STILL_LOOKING }
  } finally {
    cancel()
  }
}

/** A colleague does not have a file that has changed again since sync last looked. */
function confirmedStatusOf(parts: FolderParts, loop: WorkLoop): FolderStatus {
  const status = statusOf(parts, loop)
  const shared = status.waiting.filter((each) => each.with ?? each.parcelsAt)
  if (shared.length === 0 || !parts.state.isOperational) return status
  for (const { path } of shared) attempt(() => parts.scanner.confirm(path))
  parts.wakeUp.notify()
  return statusOf(parts, loop)
}
