import { randomBytes, randomInt } from 'node:crypto'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { SMALL_BYTES, writeSmallFiles } from '../support/content.js'
import { cpuMs } from '../support/cpu.js'
import { median, medianMs, msOf, repeat } from '../support/measure.js'
import { procField, startMesh } from '../support/mesh.js'
import { atMost, figure, ratioAtMost, row } from '../support/report.js'

const SMALL_FOLDER = 10
const LISTINGS = 21
const OPERATIONS = 201

export async function* growth({ sizes, folder }) {
  const [few, many] = sizes.objects
  const tree = join(folder, 'tree')
  writeSmallFiles(tree, few)
  const mesh = await startMesh(folder)
  const add = (batch) => mesh.command('put', '-r', tree, `batch${batch}`)
  await mesh.withSession((store) =>
    repeat(SMALL_FOLDER, (index) => store.put(`small/${index}`, 'a few words')),
  )

  await add(0)
  const before = await measure(mesh, few, sizes)
  await repeat(many / few - 1, (batch) => add(batch + 1))
  const after = await measure(mesh, few, sizes)

  const [at, of] = [`at ${figure(many)} objects`, `at ${figure(few)}`]
  for (const [work, ms] of Object.entries(after.times))
    yield row(`${work}, ${at}`, ms, 'ms', before.times[work], of, ratioAtMost(1.5))
  for (const [work, mib] of Object.entries(after.memory))
    yield row(`${work}, ${at}`, mib, 'MiB', before.memory[work], of, atMost(300, 'MiB'))
}

async function measure(mesh, batchSize, { runs, idleMs }) {
  const times = await mesh.withSession(async (store) => ({
    'one get': await medianMs(OPERATIONS, async () =>
      (await store.get(`batch0/${randomInt(batchSize)}`)).bytes(),
    ),
    'one put': await medianMs(OPERATIONS, () =>
      store.put(`single/${crypto.randomUUID()}`, randomBytes(SMALL_BYTES)),
    ),
    'listing a small folder first': await msOf(() => listSmallFolder(store)),
    'listing it again': await medianMs(LISTINGS, () => listSmallFolder(store)),
  }))
  const largest = (members, field) =>
    Math.max(...members.map(({ pid }) => procField(pid, 'status', field))) / 1024
  const memory = {
    "the client's peak memory": largest(mesh.members.slice(-1), 'VmHWM'),
    "a peer's peak memory": largest(mesh.peers, 'VmHWM'),
    "a peer's memory without mapped files": largest(mesh.peers, 'RssAnon'),
  }

  const restart = async () => {
    await mesh.control('stop', 'peer1')
    return msOf(() => mesh.control('start', 'peer1'))
  }
  times["a peer's start-up"] = median(await repeat(runs, restart))

  const busyMs = cpuMs(mesh.members)
  await sleep(idleMs)
  times['idle CPU a second'] = (1000 * (cpuMs(mesh.members) - busyMs)) / idleMs / mesh.members.length
  return { times, memory }
}

async function listSmallFolder(store) {
  let count = 0
  for await (const _ of store.list('small')) count++
  if (count !== SMALL_FOLDER) throw new Error(`the listing has ${count} of ${SMALL_FOLDER} objects`)
}
