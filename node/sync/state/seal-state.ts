import type { Home } from '../../home/layout.ts'
import { tryLock } from '../../os/lock.ts'
import { silentLog } from '../../os/system.ts'
import { systemRuntime } from '../runtime.ts'
import { Ledgers } from './ledgers.ts'
import { openState, stateFolderOf } from './open-state.ts'

/** Gives false if a name may be left in plaintext, as while a node of an earlier release runs. */
export async function sealState(home: Home, key: Uint8Array): Promise<boolean> {
  const init = { ...systemRuntime, key, log: silentLog }
  const unlock = tryLock(home.lockFile)
  if (!unlock) return !new Ledgers({ ...init, folder: stateFolderOf(home) }).hasPlain()
  try {
    const { registry, failures } = await openState(home, init)
    // A node leaves a damaged registry for the user to mend, and it may be a plain one.
    if (registry.health === 'lost') await registry.rewrite()
    return failures.length === 0
  } finally {
    unlock()
  }
}
