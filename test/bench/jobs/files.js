import { randomBytes } from 'node:crypto'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { SMALL_BYTES, writeSmallFiles } from '../support/content.js'
import { cpuRow, medianCosts } from '../support/cpu.js'
import { median, medianMs, msOf } from '../support/measure.js'
import { startMesh } from '../support/mesh.js'
import { atLeast, figure, row } from '../support/report.js'

const FLUSHED_FILES = 1000

export async function* files({ sizes, folder }) {
  const flushed = await flushedFilesPerSecond(folder)
  const mesh = await startMesh(folder)
  const { put, get, putCpuMs } = await putAndGetTree(mesh, folder, sizes.files, sizes.runs)
  for (const [verb, rate] of Object.entries({ put, get })) {
    const work = `${verb} -r, ${figure(sizes.files)} files of 4 KiB`
    yield row(work, rate, 'files/s', flushed, 'a flush each', atLeast(1000, 'files/s'))
  }
  yield cpuRow('each file of that put', putCpuMs, 1)
}

export async function flushedFilesPerSecond(folder) {
  const target = join(folder, 'flushed')
  const content = randomBytes(SMALL_BYTES)
  mkdirSync(target)
  const ms = await msOf(() => {
    for (let index = 0; index < FLUSHED_FILES; index++)
      writeFileSync(join(target, `${index}`), content, { flush: true })
  })
  return (1000 * FLUSHED_FILES) / ms
}

/** Files a second through the command line. The gets come while the store holds one tree. */
export async function putAndGetTree(mesh, folder, count, runs) {
  const tree = join(folder, `tree-${mesh.code.n}`)
  writeSmallFiles(tree, count)
  const puts = []
  const put = async (run) =>
    puts.push(await medianCosts(1, () => mesh.command('put', '-r', tree, `tree${run}`)))
  await put(0)
  const getMs = await medianMs(runs, (run) => mesh.command('get', '-r', 'tree0', `${tree}-copy${run}`))
  for (let run = 1; run < runs; run++) await put(run)

  for (const name of readdirSync(tree)) {
    const [original, copy] = [tree, `${tree}-copy0`].map((root) => readFileSync(join(root, name)))
    if (!original.equals(copy)) throw new Error(`the copy of ${name} differs`)
  }
  return {
    put: (1000 * count) / median(puts.map(({ ms }) => ms)),
    get: (1000 * count) / getMs,
    putCpuMs: median(puts.map(({ cpuMs }) => cpuMs)) / count,
  }
}
