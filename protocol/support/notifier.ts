import type { Clock } from '../environment.ts'
import { orAborted } from './waiting.ts'

/** Wakes whoever waits. A ring between `rings` being read and the wait is not lost. */
export class Bell {
  rings = 0
  readonly #waiters = new Set<() => void>()

  ring(): void {
    this.rings++
    for (const wake of this.#waiters) wake()
  }

  /** Resolves once it has rung more than `rings` times, or after `ms`. */
  async after(rings: number, clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
    if (this.rings > rings) return
    let wake = () => {}
    const woken = new Promise<void>((resolve) => {
      wake = resolve
    })
    const cancel = clock.after(ms, wake)
    this.#waiters.add(wake)
    await orAborted(woken, signal).finally(() => {
      cancel()
      this.#waiters.delete(wake)
    })
  }
}
