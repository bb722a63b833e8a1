import { setImmediate } from 'node:timers/promises'
import type { Clock, Random } from '../../protocol/environment.ts'
import { randomBytes } from '../../protocol/support/ids.ts'
import { systemClock, systemRandom } from '../os/system.ts'
import { type System, thisSystem } from '../platform/system.ts'

/** Sync's only sources of time and chance, and the system that it runs on, so that a test can replace them and replay a run. */
export interface Runtime {
  clock: Clock
  random: Random
  system: System
  /** Lets other work on the event loop run. A timer would cost a millisecond each time. */
  yieldTurn(signal: AbortSignal): Promise<void>
}

export const systemRuntime: Runtime = {
  clock: systemClock,
  random: systemRandom,
  system: thisSystem,
  yieldTurn: (signal) => setImmediate(undefined, { signal }),
}

/** At least 0, and less than 1. */
export function randomFraction(random: Random): number {
  return randomBytes(random, 4).readUInt32BE() / 2 ** 32
}
