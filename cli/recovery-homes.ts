import { dirname } from 'node:path'
import type { Home } from '../node/home/layout.ts'
import { readSettings } from '../node/home/settings.ts'
import { openRecovery, type Recovery, type RecoverySource } from '../node/library/recover.ts'
import { checkConfiguration } from '../protocol/configuration.ts'
import { DamagedError } from '../protocol/errors.ts'
import { quoted } from '../protocol/names.ts'
import type { CommandContext } from './context.ts'

/** Opens the homes that `recover` can use, and warns of each other one. `shortfall` is set if too few of them are whole. */
export async function openHomes(
  context: CommandContext,
  homes: Home[],
): Promise<{ recovery: Recovery; shortfall?: DamagedError }> {
  const { output, signal } = context
  const sources: RecoverySource[] = []
  // In turn, since each may ask for a passphrase.
  for (const home of homes) {
    try {
      const privateKey = await context.identity(home)
      sources.push({
        directory: home.storeFolder,
        privateKey,
        configuration: await foundingOf(home).catch(() => undefined),
      })
    } catch (error) {
      signal.throwIfAborted()
      // A key that does not open is left out too, since damage to a locked one looks like a wrong passphrase.
      if (home === homes.at(-1) && sources.length === 0) throw error
      output.warn(`left out ${quoted(home.root)}: ${Object(error).message}`)
    }
  }
  const recovery = await openRecovery(sources)
  for (const { directory, reason, isUsed } of recovery.damaged)
    output.warn(
      `${isUsed ? 'too few homes are whole, so this reads what is left of' : 'left out'} ${quoted(dirname(directory))}: ${reason}`,
    )
  if (!recovery.damaged.some(({ isUsed }) => isUsed)) return { recovery }
  const message =
    'objects may be missing or old, since damaged homes were read; name more homes if there are any'
  return { recovery, shortfall: new DamagedError(message) }
}

async function foundingOf(home: Home) {
  const { configuration } = await readSettings(home)
  checkConfiguration(configuration)
  return configuration
}
