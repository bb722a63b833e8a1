import { Lifetime } from '../../node/daemon/lifetime.ts'
import { openSession } from '../../node/daemon/session.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import type { Context, Verb } from '../context.ts'

export const run: Verb = (program, context) => {
  program
    .command('run')
    .description("run this home's node until it is stopped")
    .option('--detach', 'run in the background, and return once the node serves')
    .option('--listen <multiaddr>', 'listen here from now on, such as /ip4/127.0.0.1/tcp/4001')
    .action(({ detach, listen }: { detach?: true; listen?: string }) =>
      detach ? runDetached(context, listen) : runHere(context, listen),
    )
}

async function runDetached(context: Context, typedListen?: string): Promise<void> {
  const { home, signal } = context
  const { parseListenAddress, withBoundPort } = await import('../../node/daemon/listen-address.ts')
  const listen = typedListen === undefined ? undefined : parseListenAddress(typedListen)
  const session = await openSession(home, { listen, signal })
  try {
    const { pid, listen: bound } = session.node
    if (listen !== undefined && bound !== (listen.endsWith('/0') ? withBoundPort(listen, [bound]) : listen)) {
      throw new InvalidInputError(`the node already listens on ${bound}; to move it, run "rwmesh stop" first`)
    }
    await (await openSession(home, { keep: true, signal })).close()
    await announce(context, pid, bound)
  } finally {
    await session.close()
  }
}

async function runHere(context: Context, listen?: string): Promise<void> {
  const { home, signal } = context
  // Loaded here alone, so that no other command pays for libp2p.
  const { runDaemon } = await import('../../node/daemon/daemon.ts')
  const lifetime = new Lifetime()
  lifetime.keep()
  signal.throwIfAborted()
  signal.addEventListener('abort', () => lifetime.end())
  // A node goes on serving even if nobody reads its output.
  const onReady = (bound: string) => void announce(context, process.pid, bound).catch(() => {})
  await runDaemon({ home, lifetime, listen, onReady })
}

function announce({ home, output }: Context, pid: number, listen: string): Promise<void> {
  const line = `the node of ${home.root} is running (pid ${pid}) and listens on ${listen}`
  return output.result({ home: home.root, pid, listen }, [line])
}
