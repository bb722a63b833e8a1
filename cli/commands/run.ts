import { findDaemon } from '../../node/control/endpoint.ts'
import { Lifetime } from '../../node/control/lifetime.ts'
import { readSettings } from '../../node/home/settings.ts'
import { emptyStartupLog } from '../../node/home/startup-log.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import type { CommandContext, Verb } from '../context.ts'

interface Places {
  listen?: string
  announce?: string[]
}

export const run: Verb = (program, context) => {
  program
    .command('run')
    .description("run this home's node until it is stopped")
    .option('--detach', 'run in the background, and return once the node serves')
    .option(
      '--listen <address>',
      'listen here from now on, such as 127.0.0.1:4001 or /ip4/127.0.0.1/tcp/4001',
    )
    .option('--announce <addresses...>', 'tell members of these addresses too, such as a forwarded port')
    .option('--no-announce', 'forget those addresses')
    .action(async (options: { detach?: true; listen?: string; announce?: string[] | false }) => {
      const { parseAnnouncedAddress, parseListenAddress } = await import('../../node/home/listen-address.ts')
      const listen = options.listen === undefined ? undefined : parseListenAddress(options.listen)
      const announce =
        options.announce === false
          ? []
          : options.announce?.flatMap((list) => list.split(/,\s*(?=\S)/)).map(parseAnnouncedAddress)
      await (options.detach ? runDetached : runHere)(context, { listen, announce })
    })
}

async function runDetached(context: CommandContext, places: Places): Promise<void> {
  const { listen } = places
  if (places.announce && (await findDaemon(context.home))) {
    throw new InvalidInputError('the node is running; to change what it announces, run "rwmesh stop" first')
  }
  const { withBoundPort } = await import('../../node/home/listen-address.ts')
  const session = await context.openSession(places)
  try {
    const { pid, listen: bound } = session.node
    if (listen !== undefined && bound !== (listen.endsWith('/0') ? withBoundPort(listen, [bound]) : listen)) {
      throw new InvalidInputError(`the node already listens on ${bound}; to move it, run "rwmesh stop" first`)
    }
    await session.parts.session.attach({ keep: true, signal: context.signal })
    await report(context, pid, bound)
  } finally {
    await session.close()
  }
}

async function runHere(context: CommandContext, places: Places): Promise<void> {
  const { home, signal } = context
  await emptyStartupLog(home)
  await readSettings(home)
  const key = await context.key()
  // Loaded here alone, so that no other command pays for libp2p.
  const { runDaemon } = await import('../../node/daemon/daemon.ts')
  const lifetime = new Lifetime()
  lifetime.keep()
  signal.throwIfAborted()
  signal.addEventListener('abort', () => lifetime.end())
  // A node goes on serving even if nobody reads its output.
  const onReady = (bound: string) => void report(context, process.pid, bound).catch(() => {})
  await runDaemon({ home, lifetime, key, ...places, onReady })
}

function report({ home, output }: CommandContext, pid: number, listen: string): Promise<void> {
  const line = `the node of ${home.root} is running (pid ${pid}) and listens on ${listen}`
  return output.result({ home: home.root, pid, listen }, [line])
}
