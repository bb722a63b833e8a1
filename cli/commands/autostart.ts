import { stat } from 'node:fs/promises'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { Option } from 'commander'
import { findDaemon } from '../../node/control/endpoint.ts'
import { AutostartError, install, loginService, uninstall } from '../../node/daemon/autostart.ts'
import { isLocked, readKey } from '../../node/home/key-file.ts'
import { PASSPHRASE, readPassphraseFile } from '../../node/home/passphrase.ts'
import { readSettings } from '../../node/home/settings.ts'
import { thisSystem } from '../../node/platform/system.ts'
import { quoted } from '../../protocol/names.ts'
import { nonEmptyPath } from '../arguments.ts'
import type { CommandContext, Verb } from '../context.ts'
import { UsageError } from '../errors.ts'

const PROGRAM = fileURLToPath(new URL('../main.js', import.meta.url))

interface Options {
  remove?: true
  print?: true
  passphraseFile?: string
}

export const autostart: Verb = (program, context) => {
  program
    .command('autostart')
    .description("start this home's node at every login")
    .addOption(
      new Option('--remove', 'undo it; on Linux and macOS, also stop the node that it started').conflicts([
        'print',
        'passphraseFile',
      ]),
    )
    .option('--print', 'only show the service file')
    .option('--passphrase-file <file>', 'where the node finds the passphrase of a locked key', nonEmptyPath)
    .action((options: Options) => setUp(context, options))
}

async function setUp(context: CommandContext, { remove, print, passphraseFile }: Options): Promise<void> {
  const { home, output } = context
  const command = [process.execPath, PROGRAM, 'run', '--home', home.root]
  const service = loginService(home)
  if (!service) {
    const line = command.map((word) => `"${word}"`).join(' ')
    throw new AutostartError(`autostart does not know this system; have your login run: ${line} --detach`)
  }
  const { manager, name, file } = service
  const facts = { home: home.root, manager, name, file }

  if (remove) {
    const wasInstalled = await uninstall(service)
    // A home that was deleted may still have a service, but a mistyped one must not pass.
    if (!wasInstalled) await readSettings(home)
    const line = `the node of ${home.root} ${wasInstalled ? 'no longer starts' : 'did not start'} at login`
    const note = wasInstalled && (await findDaemon(home)) ? ['it still runs; "rwmesh stop" ends it'] : []
    return output.result({ ...facts, wasInstalled }, [line, ...note])
  }

  await readSettings(home)
  const text = service.render({
    name,
    command,
    environment: await unlockingEnvironment(context, passphraseFile),
    errorFile: home.startupLogFile,
  })
  if (print) return output.result({ ...facts, text }, text.trimEnd().split(/\r?\n/))

  if (/[\\/]_npx[\\/]/.test(PROGRAM)) {
    output.warn("this rwmesh is in npx's cache, which may be emptied; install it, and run this again")
  }
  const started = (await findDaemon(home)) === undefined
  await install(service, text, started)
  await output.result({ ...facts, started }, [
    `the node of ${home.root} starts at every login, by ${file}`,
    started ? `${manager} is starting it now` : 'the node that runs now was left as it is',
  ])
}

/** Nobody is there to ask when a service starts. */
async function unlockingEnvironment(
  { home, output }: CommandContext,
  typedPath?: string,
): Promise<Record<string, string>> {
  if (!(await isLocked(home))) {
    if (typedPath === undefined) return {}
    throw new UsageError(`the key of ${home.root} is not locked, so it needs no --passphrase-file`)
  }
  if (typedPath === undefined) {
    throw new UsageError(
      `the key of ${home.root} is locked, and a service cannot ask for the passphrase; run "rwmesh run --detach" after each login, or give --passphrase-file`,
    )
  }
  const path = resolve(typedPath)
  const passphrase = await readPassphraseFile(path)
  const status = await stat(path)
  if (!status.isFile()) throw new UsageError(`${quoted(path)} is not a file that will be there at login`)
  await readKey(home, () => [passphrase])
  if (thisSystem.hasModes && status.mode & 0o044)
    output.warn(`other users may read ${quoted(path)}; run chmod 600 on it`)
  return { [`${PASSPHRASE}_FILE`]: path }
}
