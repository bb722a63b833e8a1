import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

const GIVE_UP_MS = 3_600_000

export async function until(isDone, pauseMs = 10) {
  for (const endMs = performance.now() + GIVE_UP_MS; !(await isDone()); await sleep(pauseMs)) {
    if (performance.now() > endMs) throw new Error('the change did not arrive')
  }
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}

/** Linux counts in hundredths. */
export function cpuSeconds(pids) {
  const ticks = pids.flatMap((pid) =>
    readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13),
  )
  return ticks.reduce((sum, count) => sum + Number(count), 0) / 100
}

/** Until the processes have done whatever they put off, so that it does not slow the next measurement. */
export async function untilQuiet(pids) {
  await until(async () => {
    const before = cpuSeconds(pids)
    await sleep(4000)
    return cpuSeconds(pids) - before < 0.4
  })
}
