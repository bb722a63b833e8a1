// What keeps a path back, in the directory's lane or in the store's.

import type { FolderContext } from '../context.ts'
import { isLasting } from '../plan/work-queue.ts'

/** Whether sync has given up on the path for now, so that it is listed as skipped and not as waiting. */
export function isSkipped({ queue, commitQueue, trees }: FolderContext, path: string): boolean {
  return queue.isSkipped(path, trees) || isLasting(commitQueue.failures.get(path))
}

export function failureAt({ queue, commitQueue }: FolderContext, path: string) {
  return queue.failures.get(path) ?? commitQueue.failures.get(path)
}

/** Paths and errors. */
export function lastingFailures({ queue, commitQueue }: FolderContext): [string, unknown][] {
  const all = [...commitQueue.failures, ...queue.failures]
  return all.filter(([, failure]) => isLasting(failure)).map(([path, { error }]) => [path, error])
}
