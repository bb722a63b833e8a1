// The two machines of story.js: Windows under Wine, and this Linux.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const MAX_COMMAND_MS = 180_000
const LINUX_BIN = join(import.meta.dirname, '../../../dist/cli/main.js')

export async function startMachines(scratch) {
  const prefix = join(scratch, 'prefix')
  const { PATH } = process.env
  const env = { PATH, HOME: scratch, LC_ALL: 'C.UTF-8', WINEPREFIX: prefix, WINEDEBUG: '-all' }
  // Wine would offer to download these two.
  env.WINEDLLOVERRIDES = 'mscoree,mshtml='
  let count = 0

  /** Node under Wine 8 cannot use a Unix pipe, so the output goes to files. */
  function launch(program, args) {
    const paths = ['out', 'err'].map((name) => join(scratch, `${++count}.${name}`))
    const files = paths.map((path) => fs.openSync(path, 'a'))
    const child = spawn(program, args, {
      env,
      cwd: scratch,
      stdio: ['ignore', ...files],
      timeout: MAX_COMMAND_MS,
    })
    for (const file of files) fs.closeSync(file)
    const printed = () => paths.map((path) => fs.readFileSync(path, 'utf8'))
    const done = once(child, 'exit').then(([code]) => ({ code, stdout: printed()[0], stderr: printed()[1] }))
    return { done, printed }
  }

  /** One home. `ask` gives the JSON of a command that must succeed. */
  function member(command, home) {
    const run = (...args) => launch(command[0], [...command.slice(1), ...args, '--home', home]).done
    async function ask(...args) {
      const { code, stdout, stderr } = await run(...args, '--json')
      assert.equal(code, 0, `rwmesh ${args.join(' ')}: ${stdout}${stderr}`)
      return JSON.parse(stdout)
    }
    return { run, ask }
  }

  // This server stays for the whole story, and takes all Windows processes with it when it ends.
  fs.mkdirSync(prefix)
  const server = spawn('wineserver', ['--foreground', '--persistent'], { env, stdio: 'ignore' })
  const serverEnd = once(server, 'exit')
  await sleep(1000)
  for (const args of [
    ['wineboot', '--init'],
    ['winecfg', '-v', 'win10'],
  ])
    await launch('wine', args).done

  const node = join(scratch, 'node.exe')
  return {
    wine: (...args) => launch('wine', args),
    windowsNode: (script) => launch('wine', [node, '-e', script]),
    onWindows: (home) => member(['wine', node, join(scratch, 'node_modules/rwmesh/dist/cli/main.js')], home),
    onLinux: (home) => member([process.execPath, LINUX_BIN], join(scratch, home)),
    /** Where Linux sees a path of drive C. */
    unixPath: (path) => join(prefix, 'drive_c', path.slice('C:\\'.length).replaceAll('\\', '/')),
    stopWindows: () => server.kill('SIGINT') && serverEnd,
  }
}
