import type { Clock } from '../environment.ts'
import type { RefusalReason } from '../schema/index.ts'
import { ignore, orAborted } from '../support/waiting.ts'
import { Refusal } from '../wire/refusal.ts'

/** One question to several peers. Answers keep arriving after a wait has ended. */
export class Poll<T> {
  /** By seat, in the order of arrival. */
  readonly answers = new Map<number, T>()
  readonly refusals = new Map<number, Refusal>()
  readonly pending = new Set<number>()
  readonly #unasked: number[]
  readonly #waiters = new Set<() => void>()

  /** Asks nobody yet. `seats` is the order of preference. */
  constructor(
    seats: readonly number[],
    private readonly ask: (seat: number) => Promise<T>,
    private readonly clock: Clock,
    private readonly isLate: (seat: number) => boolean = () => true,
  ) {
    this.#unasked = [...seats]
  }

  askAll(): this {
    while (this.#askNext());
    return this
  }

  /** Waits for `isDone`. False if everyone asked has answered or failed, or `ms` has passed, without it. */
  async until(isDone: () => boolean, signal?: AbortSignal, ms?: number): Promise<boolean> {
    signal?.throwIfAborted()
    if (isDone()) return true
    let waiter = ignore
    let cancelTimer = ignore
    const wait = new Promise<boolean>((resolve) => {
      waiter = () => {
        if (isDone()) resolve(true)
        else if (this.pending.size === 0) resolve(false)
      }
      this.#waiters.add(waiter)
      if (ms !== undefined) cancelTimer = this.clock.after(ms, () => resolve(false))
      waiter()
    })
    try {
      return await orAborted(wait, signal)
    } finally {
      this.#waiters.delete(waiter)
      cancelTimer()
    }
  }

  atLeast(count: number, signal?: AbortSignal): Promise<boolean> {
    return this.until(() => this.answers.size >= count, signal)
  }

  /** Asks everyone, and gives the first thing that `pick` finds in an answer. Undefined if it is in none. */
  async firstFound<V>(pick: (answer: T) => V | undefined, signal?: AbortSignal): Promise<V | undefined> {
    const find = () => [...this.answers.values()].map(pick).find((found) => found !== undefined)
    await this.askAll().until(() => find() !== undefined, signal)
    return find()
  }

  refusedWith(reason: RefusalReason): number[] {
    return [...this.refusals].flatMap(([seat, refusal]) => (refusal.reason === reason ? [seat] : []))
  }

  async all(signal?: AbortSignal): Promise<this> {
    await this.askAll().until(() => false, signal)
    return this
  }

  /** Asks as few peers as it can: one more after each failure, and one more every `hedgeMs` while one is late. */
  async hedged(
    suffice: (seats: number[]) => boolean,
    hedgeMs: number,
    signal?: AbortSignal,
  ): Promise<boolean> {
    const isDone = () => suffice([...this.answers.keys()])
    const isShort = () => this.#unasked.length > 0 && !suffice([...this.answers.keys(), ...this.pending])
    while (!isDone()) {
      while (isShort()) this.#askNext()
      if (this.pending.size === 0) return false
      const ms = this.#unasked.length > 0 ? hedgeMs : undefined
      const hasChanged = await this.until(() => isDone() || isShort(), signal, ms)
      if (!hasChanged && [...this.pending].some(this.isLate)) this.#askNext()
    }
    return true
  }

  #askNext(): boolean {
    const seat = this.#unasked.shift()
    if (seat === undefined) return false
    this.pending.add(seat)
    const note = <V>(outcomes: Map<number, V>, outcome: V) => {
      outcomes.set(seat, outcome)
      this.pending.delete(seat)
      for (const waiter of this.#waiters) waiter()
    }
    this.ask(seat).then(
      (answer) => note(this.answers, answer),
      (error) => note(this.refusals, Refusal.from(error)),
    )
    return true
  }
}
