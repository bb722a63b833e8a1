import { open } from 'node:fs/promises'
import { type System, thisSystem } from './system.ts'

/** Makes a file durable, whoever wrote it. On macOS, Node's flush also empties the drive's own cache (`F_FULLFSYNC`). */
export async function flushFile(path: string, system: System = thisSystem): Promise<void> {
  const file = await open(path, system.needsWriteAccess ? 'r+' : 'r')
  await file.sync().finally(() => file.close())
}

/**
 * Call after a commit. LMDB writes the page that ends a commit with `O_DSYNC`, or on Windows with write-through, and
 * only on Linux is that sure to get past the drive's own cache.
 */
export async function flushLmdbCommit(path: string, system: System = thisSystem): Promise<void> {
  if (!system.flushesOnWrite) await flushFile(path, system)
}
