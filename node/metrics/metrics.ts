import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { InvalidInputError } from '../../protocol/errors.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { DEFAULT_METRICS_PORT, isPort, type MetricsApi, type MetricsState } from '../api/metrics.ts'
import type { Listener } from '../monitoring/http-server.ts'
import type { Observed } from '../monitoring/observed.ts'
import { flushFolder } from '../os/durable.ts'
import { readVersionedJson, writeVersionedJson } from '../os/files.ts'

const FORMAT = 1

/** Serves the metrics if they were turned on. If that fails, the node starts anyway and reports why. */
export async function startMetrics(node: Observed): Promise<{ api: MetricsApi; stop(): Promise<void> }> {
  const file = join(node.home.root, 'metrics.json')
  const turns = new Locks()
  const serve = async (port: number) => (await import('./exporter.ts')).serveMetrics(node, port)
  let chosenPort: number | undefined
  let listener: Listener | undefined
  let problem: string | undefined

  try {
    chosenPort = (await readVersionedJson<{ port: number }>(file, FORMAT, ({ port }) => isPort(port)))?.port
    if (chosenPort !== undefined) listener = await serve(chosenPort)
  } catch (error) {
    problem = (error as Error).message
    node.log.warn({ error }, 'the metrics are not served')
  }

  const state = (): MetricsState => ({ enabled: Boolean(listener ?? problem), url: listener?.url, problem })

  async function replaceListener(next?: Listener, port?: number): Promise<MetricsState> {
    await listener?.close()
    listener = next
    chosenPort = port
    problem = undefined
    return state()
  }

  async function enable(port = chosenPort ?? DEFAULT_METRICS_PORT): Promise<MetricsState> {
    if (!isPort(port)) throw new InvalidInputError('a port is a whole number from 0 to 65535')
    if (listener && (port === chosenPort || port === 0)) return state()
    const next = await serve(port)
    const bound = Number(new URL(next.url).port || port)
    await writeVersionedJson(file, FORMAT, { port: bound }).catch(async (error) => {
      await next.close()
      throw error
    })
    return replaceListener(next, bound)
  }

  async function disable(): Promise<MetricsState> {
    await rm(file, { force: true })
    await flushFolder(node.home.root)
    return replaceListener()
  }

  return {
    api: {
      metricsState: async () => state(),
      enableMetrics: ({ port }) => turns.run(file, () => enable(port)),
      disableMetrics: () => turns.run(file, disable),
    },
    stop: async () => void (await turns.run(file, replaceListener)),
  }
}
