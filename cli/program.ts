import { readFileSync } from 'node:fs'
import { Command, CommanderError } from 'commander'
import { nonEmptyPath } from './arguments.ts'
import { autostart } from './commands/autostart.ts'
import { completion } from './commands/completion.ts'
import { config } from './commands/config.ts'
import { demo } from './commands/demo.ts'
import { doctor } from './commands/doctor.ts'
import { get } from './commands/get.ts'
import { history } from './commands/history.ts'
import { inspect } from './commands/inspect.ts'
import { lock } from './commands/lock.ts'
import { ls } from './commands/ls.ts'
import { mesh } from './commands/mesh.ts'
import { metrics } from './commands/metrics.ts'
import { mv } from './commands/mv.ts'
import { patch } from './commands/patch.ts'
import { plan } from './commands/plan.ts'
import { put } from './commands/put.ts'
import { recover } from './commands/recover.ts'
import { refresh } from './commands/refresh.ts'
import { restore } from './commands/restore.ts'
import { rm } from './commands/rm.ts'
import { run } from './commands/run.ts'
import { scrub } from './commands/scrub.ts'
import { stat } from './commands/stat.ts'
import { status } from './commands/status.ts'
import { stop } from './commands/stop.ts'
import { sync } from './commands/sync.ts'
import { ui } from './commands/ui.ts'
import type { Context, Verb } from './context.ts'
import { UsageError } from './errors.ts'

const VERBS: Verb[] = [
  demo,
  mesh,
  put,
  patch,
  get,
  ls,
  stat,
  rm,
  mv,
  history,
  restore,
  inspect,
  status,
  scrub,
  refresh,
  recover,
  run,
  stop,
  config,
  plan,
  autostart,
  lock,
  sync,
  ui,
  doctor,
  metrics,
  completion,
]

/** Known before parsing, so that an error in the parsing is JSON too. */
export function asksForJson(args: string[]): boolean {
  const end = args.indexOf('--')
  return args.slice(0, end === -1 ? undefined : end).includes('--json')
}

export async function runProgram(args: string[], context: Context): Promise<void> {
  const { version, description } = JSON.parse(
    readFileSync(new URL('../../package.json', import.meta.url), 'utf8'),
  )
  let printed = ''
  const collect = (text: string) => {
    printed += text
  }
  const program = new Command('rwmesh')
    .description(description)
    .version(version, '-V, --version', 'show the version of rwmesh')
    // Options after the verb are the verb's, so `get --version 3` is not the option above.
    .enablePositionalOptions()
    .helpOption('-h, --help', 'show help')
    .helpCommand('help [command]', 'show help for a command')
    .configureHelp({
      subcommandTerm: (command) => `${command.name()} ${command.usage().replace('[options]', '').trim()}`,
    })
    .configureOutput({ writeOut: collect, writeErr: collect })
    .exitOverride()
  for (const verb of VERBS) verb(program, context)

  let current = 'rwmesh'
  const addCommonOptions = (command: Command) => {
    command
      .option(
        '--home <dir>',
        "this member's folder (default: $RWMESH_HOME, or the user's data folder)",
        nonEmptyPath,
      )
      .option('--json', 'print one JSON value, and errors as JSON')
      .on('option:home', (folder) => {
        context.homeFolder = folder
      })
      .hook('preSubcommand', (_, subcommand) => {
        current += ` ${subcommand.name()}`
      })
    command.commands.forEach(addCommonOptions)
  }
  addCommonOptions(program)

  try {
    await program.parseAsync(withHelpLast(args), { from: 'user' })
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error
    if (error.exitCode === 0) {
      const text = printed.trimEnd()
      const value = error.code === 'commander.version' ? { version } : { help: text }
      return context.output.result(value, text.split('\n'))
    }
    const lacksCommand = error.code === 'commander.help'
    if (lacksCommand && !context.output.json) process.stderr.write(`${printed}\n`)
    const problem = lacksCommand ? 'name a command' : inOneLine(error.message)
    throw new UsageError(`${problem}; see "${current} --help"`)
  }
}

/** `rwmesh --help put` asks about put. */
function withHelpLast(args: string[]): string[] {
  const isHelp = (arg: string) => arg === '--help' || arg === '-h'
  return args.some(isHelp) && !args.includes('--') ? [...args.filter((arg) => !isHelp(arg)), '--help'] : args
}

function inOneLine(message: string): string {
  return message.replace(/^error: |\.$/g, '').replace('\n(Did you mean', ' (did you mean')
}
