import { PerformanceObserver } from 'node:perf_hooks'
import { cachedDataVersionTag, getHeapStatistics, setFlagsFromString } from 'node:v8'
import { assume, tryPatch } from './fallbacks.ts'

/** More than the 32 MiB of buffers that V8 lets gather between two minor collections. */
const HEADROOM_BYTES = 64 * 2 ** 20
const MIN_GROWTH_PERCENT = 30
const FIRST_GROWTH_PERCENT = 200
const PERCENT_STEP = 10

let isTuned = false

/** It changes the whole process, so it is for programs that own theirs, not for the library. */
export function tuneEngine(): void {
  if (isTuned) return
  isTuned = true
  tryPatch('V8 flags', () => {
    setKnownFlag('heap-growing-percent', FIRST_GROWTH_PERCENT)
    keepHeapHeadroom()
    // Less inlining shortens the compiling that slows a node's first requests, and the code is no slower.
    setKnownFlag('max-inlined-bytecode-size-cumulative', 120)
  })
}

/** V8 only prints a complaint about a flag that it does not know. One that it takes changes this tag. */
function setKnownFlag(name: string, value: number): void {
  const tag = cachedDataVersionTag()
  setFlagsFromString(`--${name}=${value}`)
  assume(cachedDataVersionTag() !== tag, `V8 does not take --${name}`)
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
