import { Argument } from 'commander'
import { oneOf } from '../arguments.ts'
import { SCRIPTS } from '../completion/scripts.ts'
import { suggest } from '../completion/suggest.ts'
import type { Verb } from '../context.ts'
import { writeStdout } from '../ui/output.ts'

const SHELLS = Object.keys(SCRIPTS)

export const completion: Verb = (program, { output }) => {
  program
    .command('completion')
    .description('print the script that completes rwmesh commands in a shell')
    .addArgument(new Argument('<shell>', 'your shell').choices(SHELLS).argParser(oneOf(SHELLS)))
    .action((shell: keyof typeof SCRIPTS) =>
      output.result({ shell, script: SCRIPTS[shell] }, SCRIPTS[shell].trimEnd().split('\n')),
    )

  // What the scripts call. It prints `files`, or `words` and then a word and its description on each line.
  program
    .command('__complete', { hidden: true })
    .argument('[words...]')
    .action((words: string[]) => {
      const found = suggest(program, words.slice(0, -1), words.at(-1) ?? '')
      const lines = found === 'files' ? [found] : ['words', ...found.map((pair) => pair.join('\t'))]
      return writeStdout(`${lines.join('\n')}\n`)
    })
}
