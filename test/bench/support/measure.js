export const KIB = 1024
export const MIB = 1024 * KIB

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}

export async function msOf(work) {
  const startMs = performance.now()
  await work()
  return performance.now() - startMs
}

/** The results of `count` calls of `work`, one after another. */
export async function repeat(count, work) {
  const results = []
  for (let index = 0; index < count; index++) results.push(await work(index))
  return results
}

export async function medianMs(count, work) {
  return median(await repeat(count, (index) => msOf(() => work(index))))
}

export function mibPerSecond(bytes, ms) {
  return bytes / MIB / (ms / 1000)
}
