import { randomContent } from '../support/content.js'
import { MIB, mibPerSecond } from '../support/measure.js'
import { endMeshes, startMesh } from '../support/mesh.js'
import { figure, row, size } from '../support/report.js'
import { flushedFilesPerSecond, putAndGetTree } from './files.js'
import { patchMs } from './patch.js'
import { putAndGet } from './transfer.js'

const CODES = [
  { k: 2, r: 3, w: 4, n: 5 },
  { k: 4, r: 6, w: 8, n: 10 },
  { k: 8, r: 12, w: 16, n: 20 },
]
const PATCHES = 101

/** The default code's proportions on more peers. One short run each, on processes that have just started. */
export async function* peers({ sizes, folder, link }) {
  const { mibPerSecond: ceiling, roundTripMs } = await link()
  const flushed = await flushedFilesPerSecond(folder)
  const { shortTransferBytes: bytes, fewFiles } = sizes
  for (const code of CODES) {
    const { k, r, n } = code
    const mesh = await startMesh(folder, code)
    const { put, get } = await putAndGet(mesh, folder, bytes, 1)
    yield row(
      `n = ${n}: put, ${size(bytes)}`,
      mibPerSecond(bytes, put.ms),
      'MiB/s',
      (ceiling * k) / n,
      'link × k/n',
    )
    yield row(
      `n = ${n}: get, ${size(bytes)}`,
      mibPerSecond(bytes, get.ms),
      'MiB/s',
      (ceiling * k) / r,
      'link × k/r',
    )
    const tree = await putAndGetTree(mesh, folder, fewFiles, 1)
    for (const verb of ['put', 'get'])
      yield row(
        `n = ${n}: ${verb} -r, ${figure(fewFiles)} files`,
        tree[verb],
        'files/s',
        flushed,
        'a flush each',
      )
    const ms = await mesh.withLibrary(async (store) => {
      await store.put('patched', randomContent(MIB))
      return patchMs(store, 'patched', MIB, PATCHES)
    })
    yield row(`n = ${n}: 4 KiB patch`, ms, 'ms', roundTripMs, 'round trip')
    endMeshes()
  }
}
