import type { RateLimits } from '../api.ts'
import { InvalidInputError } from '../errors.ts'
import { MIN_RATE_LIMIT } from '../limits.ts'

export function checkLimits(limits: RateLimits): void {
  for (const [option, what] of [
    ['uploadLimit', 'an upload limit'],
    ['downloadLimit', 'a download limit'],
  ] as const) {
    const limit = limits[option] ?? Infinity
    if (typeof limit !== 'number' || !(limit >= MIN_RATE_LIMIT))
      throw new InvalidInputError(`${what} must be at least ${MIN_RATE_LIMIT} bytes a second (64 kbit/s)`)
  }
}
