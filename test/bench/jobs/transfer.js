import { readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { simdKernel } from 'rwmesh/codec'
import { checkSameFile, randomContent, readThrough, writeRandomFile } from '../support/content.js'
import { measureLink } from '../support/link.js'
import { MIB, median, medianMs, mibPerSecond, msOf, repeat } from '../support/measure.js'
import { procField, startMesh } from '../support/mesh.js'
import { ratioAtLeast, ratioAtMost, row, size } from '../support/report.js'

export async function* transfer({ sizes, folder, link }) {
  const bytes = sizes.transferBytes
  const ceiling = (await link()).mibPerSecond
  const tuned = (await measureLink('tuned')).mibPerSecond
  yield row("bare link with rwmesh's settings", tuned, 'MiB/s', ceiling, 'stock link')

  const mesh = await startMesh(folder)
  const { k, r, n } = mesh.code
  const { put, get } = await putAndGet(mesh, folder, bytes, sizes.runs)
  yield row(`put, ${size(bytes)}`, put, 'MiB/s', (ceiling * k) / n, 'link × k/n', ratioAtLeast(0.6))
  yield row(`get, ${size(bytes)}`, get, 'MiB/s', (ceiling * k) / r, 'link × k/r', ratioAtLeast(0.6))

  const ideal = (sizes.runs * bytes * n) / k / MIB
  const overPeers = (count) => mesh.peers.reduce((sum, peer) => sum + count(peer), 0) / MIB
  const used = overPeers(({ home }) => allocatedBytes(home))
  const written = overPeers(({ pid }) => procField(pid, 'io', 'write_bytes'))
  yield row('disk used', used, 'MiB', ideal, 'content × n/k', ratioAtMost(1.05))
  yield row('written to disk', written, 'MiB', ideal, 'content × n/k', ratioAtMost(1.05))

  yield* await mesh.withLibrary(async (store) => [
    await codecShare('put', () => store.put('shared', randomContent(2 * sizes.shortTransferBytes))),
    await codecShare('get', () => readThrough(store, 'shared')),
  ])
}

/** MiB/s through the command line, from file to flushed file. */
export async function putAndGet(mesh, folder, bytes, runs) {
  const [original, copy] = [join(folder, 'original'), join(folder, 'copy')]
  await writeRandomFile(original, bytes)
  const putMs = await medianMs(runs, (run) => mesh.command('put', original, `large${run}`))
  const getMs = await repeat(runs, async (run) => {
    const ms = await msOf(() => mesh.command('get', `large${run}`, copy))
    await checkSameFile(original, copy)
    rmSync(copy)
    return ms
  })
  return { put: mibPerSecond(bytes, putMs), get: mibPerSecond(bytes, median(getMs)) }
}

function allocatedBytes(folder) {
  return readdirSync(folder, { recursive: true }).reduce(
    (sum, name) => sum + 512 * statSync(join(folder, name)).blocks,
    0,
  )
}

/** All codes of a process share one kernel, so the coordinator's calls can be timed there. */
async function codecShare(name, work) {
  const kernel = simdKernel()
  const { multiply } = kernel
  let codecMs = 0
  kernel.multiply = (...args) => {
    codecMs -= performance.now()
    const outputs = multiply(...args)
    codecMs += performance.now()
    return outputs
  }
  const before = process.cpuUsage()
  await work().finally(() => Object.assign(kernel, { multiply }))
  const { user, system } = process.cpuUsage(before)
  return row(
    `codec in a ${name}`,
    codecMs,
    'ms',
    (user + system) / 1000,
    "coordinator's CPU",
    ratioAtMost(0.1),
  )
}
