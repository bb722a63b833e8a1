import { Command, CommanderError } from 'commander'
import { nonEmptyPath } from './arguments.ts'
import type { CommandContext, Verb } from './context.ts'
import { UsageError } from './errors.ts'
import { readManifest } from './invocation.ts'
import { mendWords } from './words.ts'

/** By heading in the help. Each verb is exported under its name by commands/NAME.ts. */
const VERBS = {
  'Try it:': ['demo', 'mesh'],
  'Objects:': ['put', 'patch', 'get', 'ls', 'stat', 'rm', 'mv', 'history', 'restore', 'inspect'],
  'Folders:': ['sync'],
  'Fleet:': ['plan', 'init', 'invite', 'join', 'members', 'revoke', 'replace', 'reshape'],
  'Health:': ['status', 'ui', 'doctor', 'scrub', 'refresh', 'recover', 'metrics'],
  'This laptop:': ['run', 'stop', 'autostart', 'lock', 'config', 'completion'],
}

export async function runProgram(args: string[], context: CommandContext): Promise<void> {
  const { version, description } = readManifest()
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
  await addVerbs(program, context, args[0])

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
    await program.parseAsync(withHelpLast(mendWords(program, args)), { from: 'user' })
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
  } finally {
    await context.close()
  }
}

/** Each module costs a millisecond to load, so a command that begins with its verb loads no other. */
async function addVerbs(program: Command, context: CommandContext, first = ''): Promise<void> {
  const isAlone = first !== 'completion' && Object.values(VERBS).flat().includes(first)
  for (const [heading, names] of Object.entries(VERBS)) {
    program.commandsGroup(heading)
    for (const name of names.filter((name) => !isAlone || name === first)) {
      const verb: Verb = (await import(`./commands/${name}.js`))[name]
      verb(program, context)
    }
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
