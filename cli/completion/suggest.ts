import type { Argument, Command, Option } from 'commander'
import { nonEmptyPath } from '../arguments.ts'

type Suggestion = [word: string, description: string]

/** What may stand where `current` is being typed, after the words `before`. Files are the shell's job. */
export function suggest(program: Command, before: string[], current: string): Suggestion[] | 'files' {
  let command = program
  let awaitingValue: Option | undefined
  let position = 0
  let optionsEnded = false
  for (const word of before) {
    const subcommand = command.commands.find((candidate) => candidate.name() === word)
    // Bash makes three words of --home=DIR.
    if (awaitingValue) awaitingValue = word === '=' ? awaitingValue : undefined
    else if (word === '--') optionsEnded = true
    else if (/^-./.test(word) && !optionsEnded) awaitingValue = optionWithValue(command, word)
    else if (subcommand) command = subcommand
    else position++
  }

  const matching = (all: Suggestion[]) => all.filter(([word]) => word.startsWith(current))
  const valuesOf = (taker: Option | Argument | undefined, prefix = '') =>
    taker?.parseArg === nonEmptyPath
      ? 'files'
      : matching((taker?.argChoices ?? []).map((choice) => [prefix + choice, '']))
  const help = command.createHelp()

  if (awaitingValue) return valuesOf(awaitingValue)
  if (current.startsWith('-') && !optionsEnded) {
    const [flag = '', value] = current.split('=')
    if (value !== undefined) return valuesOf(optionWithValue(command, flag), `${flag}=`)
    return matching(help.visibleOptions(command).map((option) => [option.long ?? '', option.description]))
  }
  const subcommands = help.visibleCommands(command)
  if (subcommands.length > 0) {
    const words = matching(subcommands.map((each) => [each.name(), each.description()]))
    // A command such as `sync` takes a subcommand or a path.
    if (words.length > 0 || command.registeredArguments.length === 0) return words
  }
  const last = command.registeredArguments.at(-1)
  return valuesOf(command.registeredArguments[position] ?? (last?.variadic ? last : undefined))
}

function optionWithValue({ options }: Command, flag: string): Option | undefined {
  return options.find(({ long, short, required }) => required && (long === flag || short === flag))
}
