import { readdirSync, readFileSync } from 'node:fs'

/** The CPU time of all threads of these processes. */
export function cpuMs(processes) {
  const threads = processes.flatMap(({ pid }) =>
    readdirSync(`/proc/${pid}/task`).map((thread) => `/proc/${pid}/task/${thread}/schedstat`),
  )
  return threads.reduce((sum, file) => sum + Number.parseInt(readFileSync(file, 'utf8'), 10) / 1e6, 0)
}
