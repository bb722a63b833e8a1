import { readdirSync, readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { median, msOf, repeat } from './measure.js'
import { row } from './report.js'

/** The CPU time of all threads of these processes. */
export function cpuMs(processes) {
  const threads = processes.flatMap(({ pid }) =>
    readdirSync(`/proc/${pid}/task`).map((thread) => `/proc/${pid}/task/${thread}/schedstat`),
  )
  return threads.reduce((sum, file) => sum + Number.parseInt(readFileSync(file, 'utf8'), 10) / 1e6, 0)
}

/** The time that all cores together have spent at work. Linux counts in hundredths. */
function machineCpuMs() {
  const [user, nice, system, , , irq, softirq] = readFileSync('/proc/stat', 'utf8')
    .split(/\s+/)
    .slice(1)
    .map(Number)
  return 10 * (user + nice + system + irq + softirq)
}

/** The medians over `count` calls of `work`: of its time, and of the CPU time that the whole machine spent. */
export async function medianCosts(count, work, afterEach) {
  const costs = await repeat(count, async (index) => {
    const before = machineCpuMs()
    const cost = { ms: await msOf(() => work(index)), cpuMs: machineCpuMs() - before }
    await afterEach?.()
    return cost
  })
  return { ms: median(costs.map(({ ms }) => ms)), cpuMs: median(costs.map(({ cpuMs }) => cpuMs)) }
}

/** Above 1, the target is out of reach of these cores however well the work overlaps. */
export function cpuRow(work, usedMs, targetMs) {
  return row(`CPU for ${work}`, usedMs, 'ms', availableParallelism() * targetMs, 'all cores at the target')
}
