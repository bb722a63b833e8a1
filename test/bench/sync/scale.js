// What one change, and doing nothing, cost in a folder of 100 files and in a large one: node scale.js [FILES]
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { homeAt } from '../../../dist/node/home/layout.js'
import { silentLog } from '../../../dist/node/os/system.js'
import { startSync } from '../../../dist/node/sync/manager.js'
import { createTestMesh } from '../../../dist/node/testing.js'
import { median, until, untilQuiet } from './measure.js'

const SIZES = [100, Number(process.argv[2] ?? 100_000)]
const IDLE_SECONDS = 20

async function costOf(work) {
  const [startMs, cpu] = [performance.now(), process.cpuUsage()]
  await work()
  const { user, system } = process.cpuUsage(cpu)
  return { ms: performance.now() - startMs, cpuMs: (user + system) / 1000 }
}

const scratch = fs.mkdtempSync(join(fs.realpathSync(tmpdir()), 'rwmesh-bench-'))
// The smallest code, since the store is not what is measured.
const mesh = await createTestMesh({ code: { k: 1, r: 1, w: 2, n: 2 } })
const members = []
try {
  for (const name of mesh.peerNames) {
    const [home, folder] = [homeAt(join(scratch, name)), join(scratch, `${name}-folder`)]
    for (const each of [home.root, folder]) fs.mkdirSync(each)
    members.push({
      folder,
      ...(await startSync({ store: mesh.store(name), home, key: Buffer.from(name), log: silentLog })),
    })
    await members.at(-1).api.add(folder, {})
  }
  const [source, target] = members
  const arrival = (name) => until(() => fs.existsSync(join(target.folder, name)), 5)
  const rows = {}
  let count = 0
  for (const size of SIZES) {
    // All in one folder, which is the worst case.
    for (; count < size; count++) fs.writeFileSync(join(source.folder, `file${count}`), `text ${count}`)
    for (const { api, folder } of members) {
      const { state } = await api.once(folder, {})
      if (state !== 'up to date') throw new Error(`the folder is ${state}`)
    }
    await untilQuiet([process.pid])
    const changes = []
    for (let round = 0; round < 21; round++) {
      const name = `change${size}-${round}`
      changes.push(await costOf(() => [fs.writeFileSync(join(source.folder, name), name), arrival(name)][1]))
    }
    await untilQuiet([process.pid])
    const idle = await costOf(() => sleep(IDLE_SECONDS * 1000))
    const rescan = await costOf(() => source.api.once(source.folder, {}))
    rows[`${size} files`] = {
      'one change, ms': Math.round(median(changes.map(({ ms }) => ms))),
      'its CPU, ms': Math.round(median(changes.map(({ cpuMs }) => cpuMs))),
      'idle, % of a core': Number(((100 * idle.cpuMs) / idle.ms).toFixed(2)),
      'CPU of a rescan, ms': Math.round(rescan.cpuMs),
      'resident, MiB': Math.round(process.memoryUsage.rss() / 2 ** 20),
    }
  }
  console.table(rows)
} finally {
  await Promise.all(members.map(({ stop }) => stop()))
  await mesh.close()
  fs.rmSync(scratch, { recursive: true })
}
