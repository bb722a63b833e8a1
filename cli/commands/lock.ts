import { isLocked } from '../../node/home/key-file.ts'
import { NEW_PASSPHRASE, PASSPHRASE, passphraseFromEnvironment } from '../../node/home/passphrase.ts'
import { readSettings } from '../../node/home/settings.ts'
import type { CommandContext, Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { askSecret } from '../ui/prompts.ts'

export const lock: Verb = (program, context) => {
  program
    .command('lock')
    .description("lock this member's key with a passphrase, or change the passphrase")
    .option('--remove', 'store the key without a passphrase again')
    .addHelpText(
      'after',
      `\nWithout a terminal, set ${PASSPHRASE} and ${NEW_PASSPHRASE}, or the same with _FILE.`,
    )
    .action(async ({ remove }: { remove?: true }) => {
      const { home, output } = context
      await readSettings(home)
      const wasLocked = await isLocked(home)
      if (wasLocked || !remove) {
        const { setPassphrase } = await import('../../node/home/identity.ts')
        const key = await context.key()
        await setPassphrase(home, key, remove ? undefined : await newPassphrase(context, wasLocked))
        if (!remove) await sealSyncState(context, key)
      }
      const { isInstalled } = await import('../../node/daemon/autostart.ts')
      if (!remove && (await isInstalled(home))) {
        output.warn(
          'to go on starting at login, the node needs the passphrase: see "rwmesh autostart --help"',
        )
      }
      const [fromLocked, fromPlain] = remove
        ? ['is no longer locked', 'was not locked']
        : ['has a new passphrase', 'is locked; a forgotten passphrase cannot be recovered']
      const line = `the key of ${home.root} ${wasLocked ? fromLocked : fromPlain}`
      await output.result({ home: home.root, locked: !remove, wasLocked }, [line])
    })
}

/** A node seals sync's files when it starts, but none may have started since the upgrade. */
async function sealSyncState({ home, output }: CommandContext, key: Uint8Array): Promise<void> {
  const { sealState } = await import('../../node/sync/state/seal-state.ts')
  if (await sealState(home, key)) return
  output.warn(
    `the names of synced files can still be read in ${home.root}; run "rwmesh stop", and start the node again`,
  )
}

async function newPassphrase({ output, signal }: CommandContext, wasLocked: boolean): Promise<string> {
  const given =
    (await passphraseFromEnvironment(NEW_PASSPHRASE)) ??
    (wasLocked ? undefined : await passphraseFromEnvironment())
  if (given !== undefined && /^\s|\s$|[^\S ]|\p{Cc}/u.test(given)) {
    await output.say(
      'the passphrase has a space at one end, or a character that does not show; that counts as part of it',
    )
  }
  if (given !== undefined) return given
  const typed = await askSecret('New passphrase:', signal)
  if (typed === undefined) {
    throw new UsageError(
      `give the new passphrase on a terminal, or in ${NEW_PASSPHRASE} or ${NEW_PASSPHRASE}_FILE`,
    )
  }
  if (typed === '') throw new UsageError('the passphrase is empty; to have none, run "rwmesh lock --remove"')
  if (typed !== (await askSecret('The same again:', signal))) {
    throw new UsageError('the two passphrases differ; nothing changed')
  }
  return typed
}
