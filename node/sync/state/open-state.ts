import { join } from 'node:path'
import type { Home } from '../../home/layout.ts'
import { Ledgers, type StateInit } from './ledgers.ts'
import { Registry } from './registry.ts'

export function stateFolderOf(home: Home): string {
  return join(home.root, 'sync')
}

/**
 * Opens the registry, and seals whatever an earlier release left in plaintext, also of folders that are no longer synced.
 * `failures` has the errors of what could not be rewritten. That is tried again at the next start. Call it under the home's lock.
 */
export async function openState(home: Home, given: Omit<StateInit, 'folder'>) {
  const init = { ...given, folder: stateFolderOf(home) }
  const ledgers = new Ledgers(init)
  const registry = await Registry.open(home, init)
  const failures: unknown[] = []
  const note = (error: unknown) => void failures.push(error)
  // The registry goes first, since its format keeps an earlier release away from the ledgers.
  if (registry.health === 'mendable') await registry.rewrite().catch(note)
  for (const id of ledgers.ids()) await ledgers.migrate(id).catch(note)
  return { registry, ledgers, failures }
}
