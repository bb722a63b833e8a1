import type { Command, Option } from 'commander'
import { nonEmptyPath } from './arguments.ts'

/** Word processors and mail programs make one long dash of two short ones. */
const LONG_DASH = /^[\u2010-\u2015\u2212]{1,2}-?/

/** Undoes what pasting does to a command line: an option's dashes, and a value such as `1.5 MB` that the shell has split. */
export function mendWords(program: Command, typed: string[]): string[] {
  const words: string[] = []
  let command = program
  /** The option whose value the last word was, or the next word is. */
  let taker: { option: Option; hasValue: boolean } | undefined
  for (const [at, word] of typed.entries()) {
    if (taker && !taker.hasValue) {
      taker.hasValue = true
      words.push(word)
      continue
    }
    if (word === '--') return [...words, ...typed.slice(at)]
    const mended = word.replace(LONG_DASH, '--')
    const option = command.options.find(({ long }) => long === mended.split('=')[0])
    if (option) {
      taker = option.required ? { option, hasValue: mended.includes('=') } : undefined
      words.push(mended)
    } else if (taker && !word.startsWith('-') && mayHaveSpaces(command, taker.option)) {
      words.push(`${words.pop()} ${word}`)
    } else {
      taker = undefined
      command = command.commands.find((each) => each.name() === word) ?? command
      words.push(word)
    }
  }
  return words
}

/** Only where another word could be nothing else, and the option's parser will judge the whole. */
function mayHaveSpaces({ commands, registeredArguments }: Command, { parseArg, variadic }: Option): boolean {
  const takesWords = commands.length > 0 || registeredArguments.length > 0
  return !takesWords && !variadic && parseArg !== undefined && parseArg !== nonEmptyPath
}
