import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { Command, Option } from 'commander'
import { beforeAll, describe, expect, test } from 'vitest'
import { nonEmptyPath } from '../../cli/arguments.ts'
import { suggest } from '../../cli/completion/suggest.ts'
import { BIN, isPosix, useFolder } from '../cli/support.ts'
import { onPath } from './support.ts'

const program = new Command().option('--home <dir>', '', nonEmptyPath)
program.command('secret', { hidden: true })
program.command('send').argument('<name>').argument('<files...>', '', nonEmptyPath)
program
  .command('sync')
  .argument('[dir]', '', nonEmptyPath)
  .command('add')
  .addOption(new Option('--role <role>').choices(['member', 'storage']))

test.each([
  ['s', ['send', 'sync']],
  ['--home send s', ['send', 'sync']],
  ['--home = send s', ['send', 'sync']],
  ['--home ', 'files'],
  ['--home=', 'files'],
  ['send ', []],
  ['send name one ', 'files'],
  ['send -- -name -', 'files'],
  ['sync a', ['add']],
  ['sync ./', 'files'],
  ['sync add --r', ['--role']],
  ['sync add --role s', ['storage']],
  ['sync add --role=m', ['--role=member']],
])('%j completes to %j', (line, expected) => {
  const words = line.split(' ')
  const found = suggest(program, words.slice(0, -1), words.at(-1))
  expect(found === 'files' ? found : found.map(([word]) => word)).toEqual(expected)
})

describe.runIf(isPosix)('in a real shell', () => {
  const folder = useFolder()
  const env = { ...process.env, HOME: folder, TERM: 'dumb', PATH: folder + delimiter + process.env.PATH }
  const inShell = async (shell: string, ...args: string[]) =>
    (await promisify(execFile)(shell, args, { cwd: folder, env })).stdout

  beforeAll(() => {
    writeFileSync(join(folder, 'rwmesh'), `#!/bin/sh\nexec "${process.execPath}" "${BIN}" "$@"\n`, {
      mode: 0o755,
    })
    writeFileSync(join(folder, 'report.pdf'), '')
  })

  test('bash', async () => {
    const script = `eval "$(rwmesh completion bash)"
      COMP_WORDS=(rwmesh mesh st) COMP_CWORD=2; _rwmesh rwmesh st; echo "\${COMPREPLY[*]}"`
    expect(await inShell('bash', '-c', script)).toBe('stop start status\n')
  })

  test.runIf(onPath('fish'))('fish', async () => {
    const script =
      'rwmesh completion fish | source; complete -C "rwmesh get --str"; complete -C "rwmesh put rep"'
    expect(await inShell('fish', '--no-config', '-c', script)).toMatch(
      /^--strict\tfail rather.*\nreport\.pdf\s*$/,
    )
  })

  // Zsh completes only on a terminal. The line that Tab has completed is then run as an echo.
  test.runIf(onPath('zsh'))('zsh', async () => {
    const script = `zmodload zsh/zpty; zpty shell zsh -f -i
      zpty -w shell 'autoload compinit; compinit -u -D; bindkey -e; eval "$(rwmesh completion zsh)"; echo rea""dy'
      zpty -r shell line '*ready*'
      zpty -w shell $'rwmesh pu\\trep\\t--if\\t\\C-aecho g""ot \\C-e e""nd'
      zpty -r shell line '*got*end*'; print -r -- $line; zpty -d shell`
    expect(await inShell('zsh', '-f', '-c', script)).toContain('got rwmesh put report.pdf --if-version end')
  })
})
