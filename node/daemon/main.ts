/** The program that `spawnDaemon` runs. Its argument is a home, and the rest comes by IPC. */
import { once } from 'node:events'
import { Lifetime } from '../control/lifetime.ts'
import type { StartOrder, StartReport } from '../control/spawn.ts'
import { homeAt } from '../home/layout.ts'
import { packError } from '../packed-errors.ts'
import { runDaemon } from './daemon.ts'

const [root] = process.argv.slice(2)
const lifetime = new Lifetime()
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => lifetime.end())

// The parent holds the daemon until it has attached. If it dies first, nothing is left running.
lifetime.hold(process)
if (process.connected) process.once('disconnect', () => lifetime.release(process))
else lifetime.release(process)

function report(message: StartReport): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, resolve) ?? resolve(undefined))
}

try {
  // If the parent dies before it has spoken, nothing is left to wait for, and the process ends.
  const [{ key, ...places }] = (await once(process, 'message')) as [StartOrder]
  await runDaemon({
    home: homeAt(root),
    lifetime,
    key: Buffer.from(key, 'base64'),
    ...places,
    onReady: () => void report({}),
  })
  process.exit(0)
} catch (error) {
  await report({ error: packError(error) })
  process.exit(1)
}
