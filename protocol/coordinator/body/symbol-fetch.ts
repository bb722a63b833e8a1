import type { ReadWriteCode, Symbols } from '../../../codec/code.ts'
import { UncorrectableError } from '../../../codec/errors.ts'
import { correct } from '../../../codec/faults.ts'
import { subsets } from '../../../codec/positions.ts'
import { DamagedError, type StoreError } from '../../errors.ts'
import { LAGGARD_FACTOR, MAX_SUBSETS_TRIED, MIN_HEDGE_MS, MIN_LAG_MS } from '../../limits.ts'
import { holdingOf } from '../../records.ts'
import { coalesced, takeBytes } from '../../rpc/pieces.ts'
import { Poll } from '../../rpc/poll.ts'
import { type ObjectRecord, type Range, RefusalReason } from '../../schema/index.ts'
import { joined, NO_BYTES, sameBytes, split } from '../../support/bytes.ts'
import { defined } from '../../support/defined.ts'
import { sleep } from '../../support/waiting.ts'
import type { Transfer } from '../../traffic/transfer.ts'
import { totalLength } from '../../wire/messages.ts'
import { isRefusal, Refusal } from '../../wire/refusal.ts'
import type { Context } from '../context.ts'
import type { Faults } from './faults.ts'

const SUBSETS_BETWEEN_PAUSES = 256

/** What the fetches of one read share. */
export interface ReadState {
  context: Context
  record: ObjectRecord
  faults: Faults
  transfer: Transfer
  /** Whom to ask first. Peers that prove slow or bad go to the back. */
  order: number[]
  /** How long a fetch has lately taken. */
  typicalMs: number
  /** By slot: how long its latest answer took. */
  answerMs: Map<number, number>
  /** Check every reachable peer's symbol, not only the r that are needed. */
  thorough: boolean
  signal?: AbortSignal
}

export interface Verified {
  plaintext: Uint8Array
  /** The r symbols that it came from. */
  symbols: Symbols
}

/** The version that a read began on is no longer kept. */
export class SnapshotGone extends Error {}

/** Fetches some ranges of a body's symbols from r peers, and from more if those turn out bad. */
export class SymbolFetch {
  readonly #poll: Poll<Uint8Array>
  /** By slot, for the other members: the share of the ranges that it has been asked for so far. */
  readonly #askedShares = new Map<number, number>()
  #quorum: Promise<void> | undefined
  /** Set while r symbols seem enough. Other fetches then pause, and leave here the callbacks that resume them. */
  #shelved: (() => void)[] | undefined

  constructor(
    private readonly state: ReadState,
    private readonly ranges: readonly Range[],
  ) {
    this.#poll = new Poll(state.order, (slot) => this.#fetch(slot), state.context.clock, this.#isLate)
  }

  /** Resolves when there are enough symbols to try. */
  fetch(): Promise<void> {
    this.#quorum ??= this.#collect()
    return this.#quorum
  }

  /** Decodes one of the ranges. `open` returns the plaintext if the ciphertext, which it must not keep, is the right one. */
  async decode(range: Range, open: (ciphertext: Uint8Array) => Uint8Array | undefined): Promise<Verified> {
    const { context, faults, signal, thorough } = this.state
    const poll = this.#poll
    const start = totalLength(this.ranges.slice(0, this.ranges.indexOf(range)))
    const symbolOf = (slot: number) => defined(poll.answers.get(slot)).subarray(start, start + range.length)
    await this.fetch()

    const tried = new Set<string>()
    for (let mayGetMore = true; ; ) {
      const knownCount = poll.answers.size
      // Try only a few subsets while more symbols may come: with all of them, error correction may find the bad ones at
      // once.
      const limit = tried.size + (mayGetMore ? SUBSETS_BETWEEN_PAUSES : MAX_SUBSETS_TRIED)
      const suspects = faults.corrupt
      const slots = [...poll.answers.keys()].sort((a, b) => Number(suspects.has(a)) - Number(suspects.has(b)))
      for (const subset of candidates(context.code, new Map(slots.map((slot) => [slot, symbolOf(slot)])))) {
        const key = subset.toSorted().join()
        if (tried.has(key)) continue
        const symbols = new Map(subset.map((slot) => [slot, symbolOf(slot)]))
        const plaintext = open(decodeBriefly(context.code, symbols, range.length))
        if (plaintext) {
          const others = thorough || tried.size > 0 ? slots.filter((slot) => !symbols.has(slot)) : []
          await this.#compare(range, symbols, new Map(others.map((slot) => [slot, symbolOf(slot)])))
          return { plaintext, symbols }
        }
        if (tried.add(key).size >= limit) break
        if (tried.size % SUBSETS_BETWEEN_PAUSES === 0) await sleep(context.clock, 0, signal)
      }
      if (!mayGetMore) throw this.#failure()
      this.#unshelve()
      mayGetMore = await poll.askAll().atLeast(knownCount + 1, signal)
    }
  }

  async #collect(): Promise<void> {
    const { state } = this
    const { clock, code } = state.context
    const startMs = clock.elapsed()
    const hedgeMs = Math.max(MIN_HEDGE_MS, 3 * state.typicalMs)
    try {
      if (state.thorough) await this.#poll.all(state.signal)
      if (!(await this.#poll.hedged((slots) => slots.length >= code.r, hedgeMs, state.signal)))
        throw this.#failure()
    } finally {
      this.#shelved = []
    }

    const tookMs = clock.elapsed() - startMs
    state.typicalMs += (tookMs - state.typicalMs) / 4
    for (const slot of [...this.#poll.pending, ...this.#poll.refusals.keys()]) this.#demote(slot)
    for (const slot of this.#poll.pending) state.answerMs.set(slot, Infinity)
    this.#replaceLaggard()
  }

  readonly #isLate = (slot: number): boolean => {
    const { answers, pending } = this.#poll
    // No peer is late while the whole batch still waits in this node's own queue. Otherwise one delay would add a spare
    // to every queued batch.
    if (this.#askedShares.size === 0 && pending.size > 1) return false
    const isOutrun =
      (this.#askedShares.get(slot) ?? 0) < 1 / 2 &&
      [...this.#askedShares.keys()].some((other) => answers.has(other))
    return isOutrun || this.state.context.peers.isLate(slot)
  }

  /** A peer that is slow but steady never looks late, since the typical time adapts to it. */
  #replaceLaggard(): void {
    const { order, answerMs, context } = this.state
    const [nextToLast, last] = [...this.#poll.answers.keys()].slice(-2)
    const spare = order[context.code.r]
    if (last === undefined || nextToLast === undefined || spare === undefined) return
    const lastMs = answerMs.get(last) ?? 0
    const othersMs = Math.max(answerMs.get(nextToLast) ?? 0, answerMs.get(spare) ?? 0)
    if (context.peers.isResponsive(spare) && lastMs > LAGGARD_FACTOR * othersMs + MIN_LAG_MS)
      this.#demote(last)
  }

  async #fetch(slot: number): Promise<Uint8Array> {
    const { context, record, faults } = this.state
    const length = totalLength(this.ranges)
    const holding = holdingOf(record, slot)
    if (this.ranges.every(({ offset }) => offset >= holding.length)) return new Uint8Array(length)
    const startMs = context.clock.elapsed()
    try {
      const bytes = await this.#fetchPieces(slot)
      if (bytes.length !== length)
        throw new Refusal(RefusalReason.FAILED, 'it sent a symbol of the wrong length')
      this.state.answerMs.set(slot, context.clock.elapsed() - startMs)
      return bytes
    } catch (error) {
      if (isRefusal(error, RefusalReason.DAMAGED)) faults.noteMissing(slot, record)
      else if (!isRefusal(error, RefusalReason.STALE)) faults.unheard.add(slot)
      throw error
    }
  }

  async #fetchPieces(slot: number): Promise<Uint8Array> {
    const { context, record, transfer, signal } = this.state
    const left = coalesced(this.ranges)
    const pieces = {
      leftBytes: () => (this.#shelved || transfer.isOver || signal?.aborted ? 0 : totalLength(left)),
      cut: (bytes: number) => {
        const ranges = takeBytes(left, bytes)
        if (slot !== context.peers.ownSlot)
          this.#askedShares.set(slot, 1 - totalLength(left) / totalLength(this.ranges))
        return { record, ranges }
      },
    }
    const parts: Uint8Array[] = []
    for (;;) {
      for (const { bytes } of await context.peers.askInPieces(slot, 'symbol', pieces, transfer))
        parts.push(bytes)
      if (left.length === 0) return joined(parts)
      if (transfer.isOver || signal?.aborted) throw new Refusal(RefusalReason.STALE, 'the read has ended')
      await new Promise<void>((resolve) => (this.#shelved ? this.#shelved.push(resolve) : resolve()))
    }
  }

  #unshelve(): void {
    const shelved = this.#shelved ?? []
    this.#shelved = undefined
    for (const goOn of shelved) goOn()
  }

  async #compare({ offset }: Range, good: Symbols, others: Symbols): Promise<void> {
    if (others.size === 0) return
    const { context, record, faults } = this.state
    const repairs: Promise<void>[] = []
    for (const [slot, right] of context.code.rebuild(good, [...others.keys()])) {
      const bytes = right.subarray(0, Math.max(0, holdingOf(record, slot).length - offset))
      if (sameBytes(bytes, defined(others.get(slot)).subarray(0, bytes.length))) continue
      this.#demote(slot)
      repairs.push(faults.noteCorrupt(slot, record, { offset, bytes }))
    }
    await Promise.all(repairs)
  }

  #demote(slot: number): void {
    this.state.order = [...this.state.order.filter((other) => other !== slot), slot]
  }

  #failure(): StoreError | SnapshotGone {
    const { peers, code } = this.state.context
    const { answers, refusals } = this.#poll
    const reasons = [...refusals.values()].map(({ reason }) => reason)
    if (reasons.includes(RefusalReason.STALE)) return new SnapshotGone()
    if (answers.size < code.r) {
      const shortage = peers.shortage(refusals, 'read')
      return reasons.includes(RefusalReason.DAMAGED) ? new DamagedError(shortage.message) : shortage
    }
    const others = [...refusals].map(([slot, { message }]) => `; ${peers.name(slot)}: ${message}`)
    const asked = peers.names(answers.keys()).join(', ')
    return new DamagedError(`no ${code.r} of the symbols on ${asked} pass the check${others.join('')}`)
  }
}

let scratch = NO_BYTES

/** The ciphertext, in a buffer that the next call overwrites. */
function decodeBriefly(code: ReadWriteCode, symbols: Symbols, width: number): Uint8Array {
  if (scratch.length < code.k * width) scratch = new Uint8Array(code.k * width)
  const ciphertext = scratch.subarray(0, code.k * width)
  code.decode(symbols, split(ciphertext, code.k))
  return ciphertext
}

/**
 * The sets of r slots to try. Error correction comes second: it finds the bad symbols with no search, if they are at
 * most half of those beyond r.
 */
function* candidates(code: ReadWriteCode, symbols: Symbols): Generator<number[]> {
  const slots = [...symbols.keys()]
  yield slots.slice(0, code.r)
  if (slots.length >= code.r + 2) {
    let faulty: readonly number[] = []
    try {
      faulty = correct(code, symbols).faulty
    } catch (error) {
      if (!(error instanceof UncorrectableError)) throw error
    }
    yield slots.filter((slot) => !faulty.includes(slot)).slice(0, code.r)
  }
  yield* subsets(slots, code.r)
}
