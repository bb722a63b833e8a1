import type { LocalMesh } from '../../node/mesh/local-mesh.ts'
import type { CodeParameters } from '../../protocol/api.ts'
import { codeParameters, nonEmptyPath } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { formatCode, formatTable } from '../format.ts'

const loadLocalMesh = async () => (await import('../../node/mesh/local-mesh.ts')).LocalMesh

export const mesh: Verb = (program, { output, signal }) => {
  const group = program.command('mesh').description('run a whole store on this machine')
  const command = (name: string, description: string) =>
    group
      .command(name)
      .description(description)
      .requiredOption('--dir <dir>', "the folder that holds the members' homes", nonEmptyPath)

  /** Every subcommand ends by showing the mesh as it now stands. */
  const show = async (local: LocalMesh) => {
    const peers = await local.status()
    const rows = peers.map(({ name, home, pid, up }) => {
      const state = pid === null ? 'stopped' : up ? 'up' : 'not answering'
      return [name, state, pid ?? '-', home]
    })
    const table = formatTable([['NAME', 'STATE', 'PID', 'HOME'], ...rows])
    await output.result({ code: local.code, peers }, [`code ${formatCode(local.code)}`, ...table])
  }
  const change = async (dir: string, act?: (local: LocalMesh) => Promise<void>) => {
    const local = await (await loadLocalMesh()).open(dir)
    await act?.(local)
    await show(local)
  }
  const start = async (local: LocalMesh, names: string[]) => {
    const sessions = await local.start(names, { keep: true, signal })
    await Promise.all([...sessions.values()].map((session) => session.close()))
  }
  const forNames = (
    name: string,
    description: string,
    act: (local: LocalMesh, names: string[]) => Promise<void>,
  ) =>
    command(name, description)
      .argument('<names...>', 'peer1, peer2, … or client')
      .action((names: string[], { dir }: { dir: string }) => change(dir, (local) => act(local, names)))

  command('up', 'create the mesh if it is new, and start all its members')
    .option('--code <k,r,w,n>', 'the code of a new mesh (default: 2,3,4,5)', codeParameters)
    .action(async ({ dir, code }: { dir: string; code?: CodeParameters }) => {
      const local = await (await loadLocalMesh()).openOrCreate(dir, code, signal)
      await start(local, local.names)
      await show(local)
    })
  forNames('stop', 'stop members', (local, names) => local.stop(names))
  forNames('start', 'start members, and return when they serve', start)
  forNames('kill', 'end members with SIGKILL, as a crash would', (local, names) => local.kill(names))
  command('status', "show the members' processes").action(({ dir }: { dir: string }) => change(dir))
  command('down', 'stop all members; the data stays').action(({ dir }: { dir: string }) =>
    change(dir, (local) => local.stop(local.names)),
  )
}
