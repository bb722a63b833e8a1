import type { Progress } from '../../protocol/api.ts'

/** What counts toward a rate: the bytes that had to cross the network. */
export function movedBytes({ doneBytes, skippedBytes = 0 }: Progress): number {
  return doneBytes - skippedBytes
}
