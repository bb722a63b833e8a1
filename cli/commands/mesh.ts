import { ReleaseMismatchError } from '../../node/errors.ts'
import type { Conditions, LinkChange, LinkConditions } from '../../node/mesh/conditions.ts'
import type { LocalMesh } from '../../node/mesh/local-mesh.ts'
import type { CodeParameters } from '../../protocol/api.ts'
import { quoted } from '../../protocol/names.ts'
import {
  bytesPerSecond,
  codeParameters,
  countOf,
  memberName,
  memberNames,
  milliseconds,
  nonEmptyPath,
} from '../arguments.ts'
import type { Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { formatCode, formatLimit, formatTable } from '../ui/format.ts'

interface MeshOptions {
  dir: string
}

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
    const [peers, conditions] = await Promise.all([local.status(), local.conditions()])
    const { links, partition } = conditions
    const rows = peers.map(({ name, home, pid, up }) => {
      const state = pid === null ? 'stopped' : up ? 'up' : 'not answering'
      return [name, state, pid ?? '-', home]
    })
    await output.result({ code: local.code, peers, links, partition }, [
      `code ${formatCode(local.code)}`,
      ...formatTable([['NAME', 'STATE', 'PID', 'HOME'], ...rows]),
      ...describeConditions(conditions, local.names),
    ])
    if (peers.some((peer) => peer.otherRelease)) output.warn(explainOtherRelease(local))
  }
  const change = async (dir: string, act?: (local: LocalMesh) => Promise<void>) => {
    const local = await (await loadLocalMesh()).open(dir)
    await act?.(local).catch((error) => {
      if (error instanceof ReleaseMismatchError) error.message = explainOtherRelease(local)
      throw error
    })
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
      .argument('<names...>', 'peer1, peer2, … or client', memberNames)
      .action((names: string[], { dir }: MeshOptions) => change(dir, (local) => act(local, names)))

  command('up', 'create the mesh if it is new, and start all its members')
    .option('--code <k,r,w,n>', 'the code of a new mesh (default: 2,3,4,5)', codeParameters)
    .option(
      '--clients <count>',
      'the clients of a new mesh: client, client2, … (default: 1)',
      countOf('client'),
    )
    .action(async ({ dir, code, clients }: MeshOptions & { code?: CodeParameters; clients?: number }) => {
      await (await loadLocalMesh()).openOrCreate(dir, code, signal, clients)
      await change(dir, (local) => start(local, local.names))
    })
  forNames('stop', 'stop members', (local, names) => local.stop(names))
  forNames('start', 'start members, and return when they serve', start)
  forNames('kill', 'end members with SIGKILL, as a crash would', (local, names) => local.kill(names))

  command('link', "slow down a member's own line, which all its connections share")
    .argument('<name>', 'peer1, peer2, … or client', memberName)
    .option('--up <rate>', 'how fast it sends, such as 500k, 5mbit or none', bytesPerSecond)
    .option('--down <rate>', 'how fast it receives', bytesPerSecond)
    .option('--delay <ms>', 'the time added in each direction', milliseconds)
    .action((name: string, { dir, up, down, delay }: MeshOptions & LinkChange) => {
      if ((up ?? down ?? delay) === undefined)
        throw new UsageError('give --up, --down or --delay; see "rwmesh mesh link --help"')
      return change(dir, (local) => local.link(name, { up, down, delay }, signal))
    })
  command('partition', 'split the network into sides that cannot reach each other')
    .argument('<sides...>', 'each a list such as peer1,peer2')
    .addHelpText(
      'after',
      '\nMembers that are not named reach every side. If only one side is given, they form the other.',
    )
    .action((sides: string[], { dir }: MeshOptions) =>
      change(dir, (local) => local.partition(splitSides(sides), signal)),
    )
  command('heal', 'end the partition, and clear every line').action(({ dir }: MeshOptions) =>
    change(dir, (local) => local.heal(signal)),
  )
  command('damage', "rot a peer's symbol of an object, as a failing disk would")
    .argument('<name>', 'peer1, peer2, …', memberName)
    .argument('<object>', "the object's name")
    .action((name: string, object: string, { dir }: MeshOptions) =>
      change(dir, async (local) => {
        await local.damage(name, object, signal)
        await output.say(`damaged the symbol of ${quoted(object)} on ${name}`)
      }),
    )

  command('status', "show the members' processes, lines and partition").action(({ dir }: MeshOptions) =>
    change(dir),
  )
  command('down', 'stop all members; the data stays').action(({ dir }: MeshOptions) =>
    change(dir, (local) => local.stop(local.names)),
  )
}

function explainOtherRelease({ folder }: LocalMesh): string {
  return `members of the mesh in ${folder} run another release than this command; restart them with "rwmesh mesh down" and "rwmesh mesh up"`
}

/** The shell makes two words of `peer1, peer2`, which are still one side. `status` prints a bar between sides. */
function splitSides(words: string[]): string[][] {
  const sides = words
    .join(' ')
    .trim()
    .replace(/\s*,\s*/g, ',')
    .split(/\s*\|\s*|\s+/)
  return sides.map((side) =>
    side
      .split(',')
      .map(memberName)
      .filter((name) => name !== ''),
  )
}

function describeConditions({ links, partition }: Conditions, names: string[]): string[] {
  const rows = names.flatMap((name) =>
    links[name] ? [['link', `${name}: ${describeLink(links[name])}`]] : [],
  )
  if (partition.length > 0) {
    rows.push(['partition', partition.map((side) => side.join(',')).join(' | ')])
    const unnamed = names.filter((name) => !partition.flat().includes(name))
    if (unnamed.length > 0) rows.push(['reach all', unnamed.join(', ')])
  }
  return rows.length > 0 ? ['', ...formatTable(rows)] : []
}

function describeLink({ up, down, delay }: LinkConditions): string {
  const facts = [
    up && `up ${formatLimit(up)}`,
    down && `down ${formatLimit(down)}`,
    delay && `delay ${delay} ms`,
  ]
  return facts.filter(Boolean).join(', ')
}
