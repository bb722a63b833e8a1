import type { Clock } from '../environment.ts'

export function ignore(): void {}

/** Keeps a promise that fails before anybody awaits it from counting as an unhandled rejection. */
export function unattended<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore)
  return promise
}

/** All waits on a signal share one listener, because a signal scans its listeners and may have a thousand waits. */
const waits = new WeakMap<AbortSignal, { rejects: Set<(reason: unknown) => void>; abort(): void }>()

/** Rejects with the signal's reason as soon as it aborts. The work itself goes on. */
export function orAborted<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return promise
  const { rejects, abort } = waits.get(signal) ?? beginWaits(signal)
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(signal.reason)
    if (rejects.size === 0) signal.addEventListener('abort', abort)
    rejects.add(reject)
    const leave = () => {
      rejects.delete(reject)
      if (rejects.size === 0) signal.removeEventListener('abort', abort)
    }
    promise.then(leave, leave)
    promise.then(resolve, reject)
  })
}

function beginWaits(signal: AbortSignal) {
  const rejects = new Set<(reason: unknown) => void>()
  const abort = () => {
    for (const reject of rejects) reject(signal.reason)
  }
  waits.set(signal, { rejects, abort })
  return { rejects, abort }
}

export async function sleep(clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
  let cancel = ignore
  const timer = new Promise<void>((resolve) => {
    cancel = clock.after(ms, resolve)
  })
  await orAborted(timer, signal).finally(cancel)
}

/** Yields `work(item)` for each item in order, with up to `width` of them under way. */
export async function* pipelined<Item, Result>(
  items: Iterable<Item> | AsyncIterable<Item>,
  width: number | (() => number),
  work: (item: Item) => Promise<Result>,
): AsyncGenerator<Result> {
  const running: Promise<Result>[] = []
  for await (const item of items) {
    running.push(unattended(work(item)))
    const most = typeof width === 'number' ? width : width()
    for (const oldest of running.splice(0, running.length + 1 - most)) yield await oldest
  }
  for (const result of running) yield await result
}

/** Runs `work` on a sliding window of `width` items. After a failure, the work under way goes on unawaited. */
export async function forEach<Item>(
  items: Iterable<Item> | AsyncIterable<Item>,
  width: number,
  work: (item: Item) => Promise<unknown>,
): Promise<void> {
  for await (const _ of pipelined(items, width, work));
}

/**
 * Unlike `forEach`, it starts the next item when any ends, so one slow item holds up no others. After a failure
 * it starts no more, and throws once those under way have ended, so that the caller can clean up.
 */
export async function forEachAndDrain<Item>(
  items: Iterable<Item>,
  width: number,
  work: (item: Item) => Promise<unknown>,
): Promise<void> {
  const queue = [...items].values()
  const errors: unknown[] = []
  const worker = async () => {
    for (const item of queue) if (errors.length === 0) await work(item).catch((error) => errors.push(error))
  }
  await Promise.all(Array.from({ length: width }, worker))
  if (errors.length > 0) throw errors[0]
}

/** Work that runs on its own, and that whoever stops its owner must wait for. */
export class Background {
  readonly #running = new Set<Promise<unknown>>()

  track<T>(work: Promise<T>): Promise<T> {
    const forget = () => this.#running.delete(settled)
    const settled: Promise<unknown> = work.then(forget, forget)
    this.#running.add(settled)
    return work
  }

  async idle(): Promise<void> {
    while (this.#running.size > 0) await Promise.all(this.#running)
  }
}
