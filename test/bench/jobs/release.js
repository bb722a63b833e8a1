import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { buildRelease, RELEASE } from '../../formats/release.js'
import { writeRandomFile, writeSmallFiles } from '../support/content.js'
import { median, msOf } from '../support/measure.js'
import { STANDARD, startMesh } from '../support/mesh.js'
import { figure, ratioAtMost, row, size } from '../support/report.js'

const ROUNDS = 15

/** The same commands on a mesh of each build, in alternate order, since the machine's speed drifts. */
export async function* release({ sizes, folder }) {
  const meshes = [
    await startMesh(join(folder, 'ours')),
    await startMesh(join(folder, 'theirs'), STANDARD, buildRelease(join(folder, 'build'))),
  ]
  const [file, tree, copy] = ['file', 'tree', 'copy'].map((name) => join(folder, name))
  const [bytes, files] = [2 * sizes.shortTransferBytes, 2 * sizes.fewFiles]
  await writeRandomFile(file, bytes)
  writeSmallFiles(tree, files)
  for (const [work, argsOf] of [
    [`put, ${size(bytes)}`, (round) => ['put', file, `large${round}`]],
    [`get, ${size(bytes)}`, (round) => ['get', `large${round}`, copy]],
    [`put -r, ${figure(files)} files`, (round) => ['put', '-r', tree, `tree${round}`]],
    [`get -r, ${figure(files)} files`, (round) => ['get', '-r', `tree${round}`, copy]],
  ]) {
    const times = meshes.map(() => [])
    for (let round = 0; round < ROUNDS; round++) {
      for (const index of round % 2 === 0 ? [0, 1] : [1, 0]) {
        times[index].push(await msOf(() => meshes[index].command(...argsOf(round))))
        rmSync(copy, { recursive: true, force: true })
      }
    }
    yield row(work, median(times[0]), 'ms', median(times[1]), RELEASE, ratioAtMost(1))
  }
}
