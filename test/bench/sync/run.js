// Times a change in one folder until the four others have it, for rwmesh and then for Syncthing.
// It needs Linux, `ss` and `syncthing`. With --small, it takes a tenth of the sizes and checks no target.
// --only picks some of the cases, and --alone leaves Syncthing out.
import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { cpuSeconds, median, until, untilQuiet } from './measure.js'
import { run, startRwmesh, startSyncthing } from './teams.js'

const CASES = ['one', 'many', 'large', 'edit', 'pair']
const { small, only, alone } = parseArgs({
  options: {
    small: { type: 'boolean' },
    only: { type: 'string', default: CASES.join() },
    alone: { type: 'boolean' },
  },
}).values
const chosen = only.split(',')
if (!chosen.every((name) => CASES.includes(name))) {
  console.error(`usage: npm run bench:sync -- [--only ${CASES}] [--small] [--alone]`)
  process.exit(2)
}
const FILES = small ? 200 : 2000
const LARGE_MIB = small ? 26 : 256
const KIB = 1024

/** Every byte that the processes have received over TCP, so each once, with its encryption and framing. */
async function tcpBytes(pids) {
  const sockets = (await run('ss', '-tinpHO')).split('\n')
  const theirs = sockets.filter((line) => pids.some((pid) => line.includes(`pid=${pid},`)))
  return theirs.reduce((sum, line) => sum + Number(/bytes_received:(\d+)/.exec(line)?.[1] ?? 0), 0)
}

function readAt(path, offset, length) {
  const descriptor = fs.openSync(path, 'r')
  const buffer = Buffer.alloc(length)
  fs.readSync(descriptor, buffer, 0, length, offset)
  fs.closeSync(descriptor)
  return buffer
}

async function measure(team) {
  const [source, ...others] = team.folders
  const pids = [...team.pids]
  /**
   * The clock starts once `change` has written `files`. A file has arrived when its size and 4 KiB at `offset` match.
   * The bytes are counted until the change is in the store too.
   */
  async function time(files, change, offset = 0) {
    await untilQuiet(pids)
    const [bytes, cpu] = [await tcpBytes(pids), cpuSeconds(pids)]
    change()
    const startMs = performance.now()
    const copies = others.flatMap((folder) => files.map(([name, content]) => [join(folder, name), content]))
    const missing = [...copies]
    const hasArrived = ([path, content]) =>
      fs.statSync(path, { throwIfNoEntry: false })?.size === content.length &&
      readAt(path, offset, 4 * KIB).equals(content.subarray(offset, offset + 4 * KIB))
    await until(() => {
      while (missing.length > 0 && hasArrived(missing.at(-1))) missing.pop()
      return missing.length === 0
    })
    const seconds = (performance.now() - startMs) / 1000
    const arrival = { seconds, cpu: cpuSeconds(pids) - cpu }
    // Two devices are too few for the store.
    if (others.length > 1) await until(team.isStored, 200)
    const stored = { storedSeconds: (performance.now() - startMs) / 1000, storedCpu: cpuSeconds(pids) - cpu }
    const result = { ...arrival, ...stored, kib: ((await tcpBytes(pids)) - bytes) / KIB }
    for (const [path, content] of copies)
      if (!fs.readFileSync(path).equals(content)) throw new Error(`${path} differs`)
    return result
  }
  const create = (files) =>
    time(files, () => files.map(([name, content]) => fs.writeFileSync(join(source, name), content)))
  async function medianOf(count, work) {
    const results = []
    for (let round = 0; round < count; round++) results.push(await work(round))
    return Object.fromEntries(
      Object.keys(results[0]).map((key) => [key, median(results.map((each) => each[key]))]),
    )
  }

  await create([['connected', randomBytes(4 * KIB)]])
  const results = {}
  const singleFiles = (name) => medianOf(3, (round) => create([[`${name}${round}`, randomBytes(4 * KIB)]]))
  if (chosen.includes('one')) results.one = await singleFiles('one')
  if (chosen.includes('many'))
    results.many = await create(
      Array.from({ length: FILES }, (_, index) => [`many${index}`, randomBytes(4 * KIB)]),
    )
  const content = randomBytes(LARGE_MIB * KIB * KIB)
  if (chosen.includes('large') || chosen.includes('edit')) results.large = await create([['large', content]])
  if (chosen.includes('edit')) {
    results.edit = await medianOf(3, (round) => {
      const offset = (round + 1) * Math.floor(LARGE_MIB / 4) * KIB * KIB
      randomBytes(4 * KIB).copy(content, offset)
      const change = () => {
        const descriptor = fs.openSync(join(source, 'large'), 'r+')
        fs.writeSync(descriptor, content, offset, 4 * KIB, offset)
        fs.closeSync(descriptor)
      }
      return time([['large', content]], change, offset)
    })
  }
  if (chosen.includes('pair')) {
    await team.keepFirst(2)
    pids.splice(2)
    others.splice(1)
    results.pair = await singleFiles('pair')
  }
  return results
}

async function withTeam(start) {
  const scratch = fs.mkdtempSync(join(tmpdir(), 'rwmesh-bench-'))
  const owed = []
  const close = async () => {
    for (const task of owed.splice(0)) await task()
    fs.rmSync(scratch, { recursive: true, force: true })
  }
  const interrupt = () => close().finally(() => process.exit(130))
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt)
  try {
    return await measure(await start(scratch, (task) => owed.push(task)))
  } finally {
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt)
    await close()
  }
}

if (!alone) console.log((await run('syncthing', '--version')).split(' "')[0])
const ours = await withTeam(startRwmesh)
const theirs = alone ? {} : await withTeam(startSyncthing)
const rows = [
  ['one small file, s', 'one', 'seconds', 0.5],
  ['one small file, two of five on, s', 'pair', 'seconds', 0.5],
  [`${FILES} files of 4 KiB, s`, 'many', 'seconds', 0.5],
  ['those files in the store, s', 'many', 'storedSeconds'],
  [`4 KiB edit in ${LARGE_MIB} MiB, s`, 'edit', 'seconds', 0.5],
  [`4 KiB edit in ${LARGE_MIB} MiB, KiB`, 'edit', 'kib', 0.5],
  [`new file of ${LARGE_MIB} MiB, s`, 'large', 'seconds', 1.2],
  ['that file in the store, s', 'large', 'storedSeconds'],
]
  .filter(([, change]) => ours[change])
  .map(([label, change, unit, target]) => {
    const [rwmesh, syncthing] = [ours[change], theirs[change]]
    const round = (value) => Number(value.toFixed(2))
    const cpuOf = (result) => result[unit === 'seconds' ? 'cpu' : 'storedCpu'].toFixed(1)
    if (!syncthing || !target) return [label, { rwmesh: round(rwmesh[unit]), 'CPU, s': cpuOf(rwmesh) }]
    const ratio = rwmesh[unit] / syncthing[unit]
    const figures = { rwmesh: round(rwmesh[unit]), syncthing: round(syncthing[unit]), ratio: round(ratio) }
    return [
      label,
      { ...figures, target, met: ratio <= target, 'CPU, s': `${cpuOf(rwmesh)} / ${cpuOf(syncthing)}` },
    ]
  })
console.table(Object.fromEntries(rows))
process.exitCode = small || rows.every(([, { met }]) => met !== false) ? 0 : 1
