import { Background, orAborted } from '../../protocol/support/waiting.ts'
import { reasonOf } from './errors.ts'
import { FEED_WAIT_MS, PROBE_MS } from './limits.ts'
import type { FolderParts } from './parts.ts'
import { settleUnheardWrites } from './state/unheard-writes.ts'

/** Drives one folder until it is closed. Each turn scans, lets the deletion guard judge the result, and starts steps. */
export class WorkLoop {
  /** Why the ledger could not be saved, the last time that it was tried. */
  saveError: unknown
  readonly background = new Background()
  #rest = Promise.withResolvers<void>()
  /** Resolves at the end of the next turn that begins. */
  #nextTurn = Promise.withResolvers<void>()

  constructor(private readonly parts: FolderParts) {
    this.#inBackground(this.#run())
    if (parts.isAdded) this.#inBackground(parts.feed.follow())
  }

  /** Whether the trees show the directory and the store in full, so that what they lack does not exist. */
  get areTreesCurrent(): boolean {
    const { state, mirror, guard } = this.parts
    return state.isOperational && mirror.isComplete && guard.hasRules
  }

  /** Resolves once no step runs, and none can start. With `isEnough`, also after a turn at whose end that holds. */
  async untilRest(signal: AbortSignal, isEnough?: () => boolean): Promise<void> {
    const rest = this.#rest
    this.parts.wakeUp.notify()
    do await orAborted(Promise.race([rest.promise, ...(isEnough ? [this.#nextTurn.promise] : [])]), signal)
    while (rest === this.#rest && !isEnough?.())
  }

  /** Rescans, and resolves once the deletion guard has judged the result. It does not wait for transfers. */
  async untilJudged(signal: AbortSignal): Promise<void> {
    const { rescans, wakeUp, state } = this.parts
    rescans.wantRescan()
    wakeUp.notify()
    do await orAborted(this.#nextTurn.promise, signal)
    while (state.current.name === 'settling')
  }

  async #run(): Promise<void> {
    const { state, dispatchers, sharing, partials, progress, ledger, wakeUp, clock, log, signal } = this.parts
    const noteSaved = (error?: unknown) => {
      this.saveError = error
    }
    for (;;) {
      await this.parts.yieldTurn(signal)
      const [wakeUps, thisTurn] = [wakeUp.count, this.#nextTurn]
      this.#nextTurn = Promise.withResolvers()
      await this.#turn().catch((error) => {
        signal.throwIfAborted()
        log.error({ error }, 'sync met an error')
        state.halt({ reason: reasonOf(error), needsChoice: false })
      })
      thisTurn.resolve()
      for (const each of Object.values(progress)) each.resetIfIdle()
      await partials.sweep(this.areTreesCurrent)
      sharing.tellOfChanges()
      ledger.save().then(noteSaved, noteSaved)

      const { name } = state.current
      if (wakeUp.count > wakeUps || (name === 'running' && dispatchers.some(({ hasReady }) => hasReady)))
        continue
      if (dispatchers.every(({ running }) => running.size === 0) && name !== 'settling') {
        this.#rest.resolve()
        this.#rest = Promise.withResolvers()
      }
      await wakeUp.after(wakeUps, clock, Math.max(1, Math.ceil(this.#dueMs - clock.elapsed())), signal)
    }
  }

  /** When the next turn is due, if nothing wakes the loop before. */
  get #dueMs(): number {
    const { state, rescans, rehashes, queue, commitQueue, turns, clock } = this.parts
    const { current } = state
    if (current.name === 'settling') return current.untilMs
    const latestMs = clock.elapsed() + (current.name === 'halted' || this.saveError ? PROBE_MS : FEED_WAIT_MS)
    if (current.name === 'halted' || current.name === 'starting') return latestMs
    const stepDueMs =
      current.name === 'running' ? Math.min(queue.nextDueMs, commitQueue.nextDueMs, turns.dueMs) : Infinity
    return Math.min(latestMs, rescans.dueMs, rehashes.dueMs, stepDueMs)
  }

  async #turn(): Promise<void> {
    const { state, guard, scanner, rescans, rehashes, changes, dispatchers, feed, wakeUp, isAdded } =
      this.parts
    rescans.wantWhatIsDue()
    await guard.endRemoval()
    // The directory may be unmounted during a long scan, so it is checked again afterwards.
    do {
      if (!this.#mayScan()) return
    } while (await rescans.scan())
    const trouble = guard.standIns.inspect((path) => scanner.diskPath(path)) ?? guard.inspectLosses()
    if (trouble) return state.halt(trouble)
    state.endHalt()

    const { name } = state.current
    if (name === 'settling' || feed.state === 'untried') return
    if (name === 'starting') {
      await changes.recover()
      await settleUnheardWrites(this.parts)
      return state.finishStarting()
    }
    const review = isAdded && rehashes.review()
    if (review) this.#inBackground(review.then(() => wakeUp.notify()))
    if (name === 'paused' || this.parts.signal.aborted) return
    for (const dispatcher of dispatchers) dispatcher.dispatch()
    // After the dispatch, which shows whether any step waits for peers.
    if (isAdded) this.#inBackground(feed.probe())
  }

  #mayScan(): boolean {
    const { state, guard, scanner, rescans } = this.parts
    const trouble = guard.inspect(() => rescans.wantRescan()) ?? scanner.rootTrouble
    scanner.rootTrouble = undefined
    if (trouble) state.halt(trouble)
    else if (!guard.hasRules) state.endHalt()
    if (trouble || scanner.isRootReplaced()) rescans.startOver()
    return !trouble && guard.hasRules
  }

  #inBackground(work: Promise<unknown>): void {
    this.background.track(work).catch((error) => {
      if (!this.parts.signal.aborted) this.parts.log.warn({ error }, 'sync could not finish a task')
    })
  }
}
