import { randomFillSync } from 'node:crypto'
import type { Clock, Log, Random } from '../protocol/environment.ts'
import { ignore } from '../protocol/support/waiting.ts'

export const systemClock: Clock = {
  now: Date.now,
  elapsed: () => performance.now(),
  after(ms, callback) {
    const timer = setTimeout(callback, ms)
    return () => clearTimeout(timer)
  },
}

export const systemRandom: Random = (target) => void randomFillSync(target)

export const silentLog: Log = { info: ignore, warn: ignore, error: ignore }
