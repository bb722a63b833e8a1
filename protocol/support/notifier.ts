import type { Clock } from '../environment.ts'
import { orAborted } from './waiting.ts'

/** Wakes whoever waits. A waiter reads `count` first, so that it misses no `notify` that comes before its wait. */
export class Notifier {
  count = 0
  readonly #waiters = new Set<() => void>()

  notify(): void {
    this.count++
    for (const wake of this.#waiters) wake()
  }

  /** Resolves once `notify` has been called more than `count` times, or after `ms`. */
  async after(count: number, clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
    if (this.count > count) return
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
