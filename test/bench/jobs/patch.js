import { randomBytes, randomInt } from 'node:crypto'
import { randomContent, SMALL_BYTES } from '../support/content.js'
import { cpuRow, medianCosts } from '../support/cpu.js'
import { MIB, medianMs } from '../support/measure.js'
import { startMesh } from '../support/mesh.js'
import { atMost, figure, row, size } from '../support/report.js'

const WARM_UP = 300
const TIMED = 201
const TARGET_MS = 14

export async function* patch({ sizes, folder, link }) {
  const { roundTripMs } = await link()
  const { patchedBytes, patches } = sizes
  const mesh = await startMesh(folder)
  let cpuMs
  const times = await mesh.withLibrary(async (store) => {
    await store.put('small', randomContent(MIB))
    await store.put('large', randomContent(patchedBytes))
    await patchMs(store, 'small', MIB, WARM_UP)
    const small = await patchMs(store, 'small', MIB, TIMED)
    const large = await patchMs(store, 'large', patchedBytes, TIMED)
    cpuMs = (await medianCosts(1, () => patchMs(store, 'small', MIB, TIMED))).cpuMs / TIMED
    await patchMs(store, 'large', patchedBytes, Math.max(0, patches - TIMED))
    return {
      [`of ${size(MIB)}`]: small,
      [`of ${size(patchedBytes)}`]: large,
      [`after ${figure(patches)} scattered ones`]: await patchMs(store, 'large', patchedBytes, TIMED),
    }
  })
  for (const [which, ms] of Object.entries(times))
    yield row(`4 KiB patch ${which}`, ms, 'ms', roundTripMs, 'round trip', atMost(TARGET_MS, 'ms'))
  yield cpuRow('one patch', cpuMs, TARGET_MS)
}

/** The median of `count` patches at random places, one after another. */
export function patchMs(store, name, objectBytes, count) {
  return medianMs(count, () =>
    store.patch(name, randomBytes(SMALL_BYTES), {
      offset: SMALL_BYTES * randomInt(objectBytes / SMALL_BYTES),
    }),
  )
}
