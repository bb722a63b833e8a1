import { PerformanceObserver } from 'node:perf_hooks'
import { getHeapStatistics, setFlagsFromString } from 'node:v8'

/** More than the 32 MiB of buffers that V8 lets gather between two minor collections. */
const HEADROOM_BYTES = 64 * 2 ** 20
const MIN_GROWTH_PERCENT = 30
const PERCENT_STEP = 10

/** It changes the whole process, so it is for programs that own theirs, not for the library. */
export function tuneEngine(): void {
  keepHeapHeadroom()
  // Less inlining shortens the compiling that slows a node's first requests, and the code is no slower.
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=120')
}

/**
 * V8 lets a small heap grow by only a few MiB before the next full collection, and counts short-lived buffers
 * against that. A transfer would then spend a third of its time on them. This keeps the room constant instead.
 */
function keepHeapHeadroom(): void {
  let current = 0
  new PerformanceObserver(() => {
    const wanted = (100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size
    const percent = Math.max(MIN_GROWTH_PERCENT, Math.round(wanted / PERCENT_STEP) * PERCENT_STEP)
    if (percent !== current) setFlagsFromString(`--heap-growing-percent=${percent}`)
    current = percent
  }).observe({ entryTypes: ['gc'] })
}
