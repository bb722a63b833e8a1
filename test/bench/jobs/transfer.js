import { readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { simdKernel } from 'rwmesh/codec'
import { checkSameFile, randomContent, readThrough, writeRandomFile } from '../support/content.js'
import { cpuRow, medianCosts } from '../support/cpu.js'
import { measureLink } from '../support/link.js'
import { MIB, mibPerSecond } from '../support/measure.js'
import { procField, startMesh } from '../support/mesh.js'
import { ratioAtLeast, ratioAtMost, row, size } from '../support/report.js'

const TARGET = 0.6

export async function* transfer({ sizes, folder, link }) {
  const bytes = sizes.transferBytes
  const ceiling = (await link()).mibPerSecond
  const tuned = (await measureLink('tuned')).mibPerSecond
  yield row("bare link with rwmesh's settings", tuned, 'MiB/s', ceiling, 'stock link')

  const mesh = await startMesh(folder)
  const { k, r, n } = mesh.code
  const costs = await putAndGet(mesh, folder, bytes, sizes.runs)
  for (const [verb, share, of] of [
    ['put', k / n, 'link × k/n'],
    ['get', k / r, 'link × k/r'],
  ]) {
    const { ms, cpuMs } = costs[verb]
    yield row(
      `${verb}, ${size(bytes)}`,
      mibPerSecond(bytes, ms),
      'MiB/s',
      ceiling * share,
      of,
      ratioAtLeast(TARGET),
    )
    yield cpuRow(`that ${verb}`, cpuMs, (1000 * bytes) / MIB / (TARGET * ceiling * share))
  }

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

/** The costs through the command line, from file to flushed file. */
export async function putAndGet(mesh, folder, bytes, runs) {
  const [original, copy] = [join(folder, 'original'), join(folder, 'copy')]
  await writeRandomFile(original, bytes)
  const check = () => checkSameFile(original, copy).then(() => rmSync(copy))
  return {
    put: await medianCosts(runs, (run) => mesh.command('put', original, `large${run}`)),
    get: await medianCosts(runs, (run) => mesh.command('get', `large${run}`, copy), check),
  }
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
