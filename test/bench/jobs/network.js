import { startChild } from '../support/child.js'
import { randomContent, readThrough } from '../support/content.js'
import { medianMs, mibPerSecond } from '../support/measure.js'
import { startMesh } from '../support/mesh.js'
import { ratioAtLeast, ratioAtMost, row } from '../support/report.js'

const SLOWDOWN = 10
const ROUND_TRIP_MS = 40

/** Every figure here, the healthy ones too, goes through a proxy in front of each peer. */
export async function* network({ sizes, folder }) {
  const { runs, shortTransferBytes: bytes } = sizes
  const mesh = await startMesh(folder)
  const [troubled] = mesh.peers
  let puts = 0
  const getMs = (store) => medianMs(runs, () => readThrough(store, 'object0'))
  const putAndGet = async (store) => {
    const put = () => store.put(`object${puts++}`, randomContent(bytes))
    // Untimed, while the code is compiled and the windows open.
    await put()
    await readThrough(store, 'object0')
    return { put: await medianMs(runs, put), get: await getMs(store) }
  }
  const healthy = await throughProxies(mesh, () => ({}), putAndGet)

  const distant = await throughProxies(mesh, () => ({ delayMs: ROUND_TRIP_MS / 2 }), putAndGet)
  for (const verb of ['put', 'get']) {
    const [rate, baseline] = [distant, healthy].map((ms) => mibPerSecond(bytes, ms[verb]))
    yield row(
      `${verb}, ${ROUND_TRIP_MS} ms round trips`,
      rate,
      'MiB/s',
      baseline,
      'no delay',
      ratioAtLeast(0.75),
    )
  }

  // A peer that serves a read sends 1/k of the content.
  const bytesPerMs = bytes / mesh.code.k / healthy.get / SLOWDOWN
  const slowMs = await throughProxies(mesh, (name) => (name === troubled.name ? { bytesPerMs } : {}), getMs)
  yield row(`get, one peer ${SLOWDOWN}× slower`, slowMs, 'ms', healthy.get, 'healthy', ratioAtMost(1.3))

  const whileHung = (store) => {
    process.kill(troubled.pid, 'SIGSTOP')
    return getMs(store).finally(() => process.kill(troubled.pid, 'SIGCONT'))
  }
  const hungMs = await throughProxies(mesh, () => ({}), whileHung)
  yield row('get, one peer hung', hungMs, 'ms', healthy.get, 'healthy', ratioAtMost(1.3))
}

async function throughProxies(mesh, shapeOf, work) {
  const routes = Object.entries(await mesh.ports()).map(([name, port]) => [name, { port, ...shapeOf(name) }])
  const proxies = await startChild('proxy.js', Object.fromEntries(routes))
  return mesh.withLibrary(work, proxies.message).finally(proxies.stop)
}
