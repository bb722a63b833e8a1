import { randomFillSync } from 'node:crypto'
import type { Clock, Log, Random } from '../../protocol/environment.ts'
import { ignore } from '../../protocol/support/waiting.ts'

export const systemClock: Clock = {
  now: Date.now,
  elapsed: () => performance.now(),
  after(ms, callback) {
    const timer = setTimeout(callback, ms)
    return () => clearTimeout(timer)
  },
}

const POOL_BYTES = 16 * 1024
const MAX_POOLED_BYTES = 2048
const pool = new Uint8Array(POOL_BYTES)
let poolUsed = POOL_BYTES

/** A call into OpenSSL costs as much as thousands of bytes, so ids and nonces are drawn many at a time. */
export const systemRandom: Random = (target) => {
  if (target.length > MAX_POOLED_BYTES) return void randomFillSync(target)
  if (poolUsed + target.length > POOL_BYTES) {
    randomFillSync(pool)
    poolUsed = 0
  }
  const drawn = pool.subarray(poolUsed, poolUsed + target.length)
  poolUsed += target.length
  target.set(drawn)
  // The bytes may become a key, so the pool keeps no copy.
  drawn.fill(0)
}

export const silentLog: Log = { info: ignore, warn: ignore, error: ignore }
