import { setMaxListeners } from 'node:events'
import { mkdirSync } from 'node:fs'
import { InvalidInputError } from '../../protocol/errors.ts'
import { sleep } from '../../protocol/support/waiting.ts'
import type {
  FolderStatus,
  PassOptions,
  PassReport,
  PathReport,
  ResumeOptions,
  StatusOptions,
} from '../api/sync.ts'
import { NotRunningError } from '../errors.ts'
import { CHOICES } from './errors.ts'
import { explainPath } from './explain.ts'
import { freshStatusOf, STILL_LOOKING } from './fresh-status.ts'
import { MAX_PASS_ROUNDS, MIN_RETRY_MS, PAUSE_WAIT_MS } from './limits.ts'
import { type FolderInit, type FolderParts, openParts } from './parts.ts'
import { PassProgress } from './pass-progress.ts'
import { statusOf } from './status.ts'
import { WorkLoop } from './work-loop.ts'

/** The commands on one synced folder. One that `isAdded` follows every change; any other moves only in a pass. */
export class Folder {
  readonly #closing = new AbortController()
  readonly #parts: FolderParts
  readonly #loop: WorkLoop

  constructor(init: FolderInit) {
    setMaxListeners(0, this.#closing.signal)
    this.#parts = openParts(init, this.#closing.signal)
    this.#parts.direct?.folders.add(this.#parts.sharing)
    this.#loop = new WorkLoop(this.#parts)
  }

  status(): FolderStatus {
    return statusOf(this.#parts, this.#loop)
  }

  /** Brings the trees up to date, or gives up after `waitMs`. */
  async look(waitMs: number, given?: AbortSignal): Promise<void> {
    const { feed, clock, isAdded } = this.#parts
    const signal = this.#orClosing(given)
    const done = new AbortController()
    const looking = async () => {
      if (isAdded) await feed.catchUp(signal)
      await this.#loop.untilJudged(signal)
    }
    await Promise.race([looking(), sleep(clock, waitMs, done.signal)]).finally(() => done.abort())
  }

  explain(path: string): PathReport {
    return explainPath(this.#parts, path, this.#hindrance)
  }

  get #hindrance(): string | undefined {
    const { state, reason } = this.status()
    if (state === 'paused') return `the folder is paused: ${reason}`
    if (this.#parts.feed.state === 'down') return reason
    return this.#loop.areTreesCurrent ? undefined : STILL_LOOKING
  }

  freshStatus(options: StatusOptions): Promise<FolderStatus> {
    return freshStatusOf(this.#parts, this.#loop, options)
  }

  /** Scans, catches up with the store, and does all that follows from both. */
  async pass({ verify, signal: given, onProgress }: PassOptions = {}): Promise<PassReport> {
    const { state, rescans, feed, mirror, queue, commitQueue, turns, changes, ledger, clock } = this.#parts
    const [loop, signal] = [this.#loop, this.#orClosing(given)]
    const isStopped = () => state.isPausedByUser || state.trouble !== undefined
    const progress = new PassProgress(this.#parts, onProgress)
    const endHurry = turns.hurry()
    const isPostponed = () => queue.postponedCount + commitQueue.postponedCount > 0
    try {
      rescans.wantRescan(verify)
      await loop.untilRest(signal)
      let isCalm = true
      for (let round = 0; round < MAX_PASS_ROUNDS && !isStopped(); round++) {
        const doneBefore = progress.doneFiles
        await feed.catchUp(signal)
        if (verify && round === 0 && !feed.shortage) await mirror.verify(signal)
        queue.hurry()
        commitQueue.hurry()
        await loop.untilRest(signal)
        while (await feed.releaseUntried(signal)) await loop.untilRest(signal)
        await changes.review()
        // Transfers and a full reading take time, in which files may have changed unheard.
        if (verify || progress.doneFiles > 0) rescans.wantWalk()
        await loop.untilRest(signal)
        isCalm = progress.doneFiles === doneBefore
        if (feed.shortage || (!isPostponed() && isCalm)) break
        if (isPostponed()) await sleep(clock, round * MIN_RETRY_MS, signal)
      }
      await ledger.save()
      signal.throwIfAborted()
      if (feed.shortage && !isStopped()) throw feed.shortage
      const report = { ...this.status(), ...progress.tally }
      return report.state === 'up to date' && !isCalm ? { ...report, state: 'syncing' } : report
    } finally {
      endHurry()
      progress.stop()
    }
  }

  async pause(): Promise<FolderStatus> {
    const { state, ledger, clock, signal } = this.#parts
    state.pause()
    const stopping = this.#interrupt(new NotRunningError('the folder was paused'))
    await ledger.save()
    await Promise.race([stopping, sleep(clock, PAUSE_WAIT_MS, signal)])
    signal.throwIfAborted()
    return this.status()
  }

  async unpause(given?: AbortSignal): Promise<FolderStatus> {
    const { state, ledger, signal } = this.#parts
    // The watcher may have missed changes during the pause, and no step may start from a stale local tree.
    await this.#loop.untilJudged(this.#orClosing(given))
    state.unpause()
    await ledger.save()
    signal.throwIfAborted()
    if (state.trouble?.needsChoice) throw new InvalidInputError(`${state.trouble.reason}; ${CHOICES}`)
    return this.status()
  }

  async resume({ choice, ...options }: ResumeOptions): Promise<PassReport> {
    const { state, guard, directory } = this.#parts
    // A pause that is asked for during the first pass is newer than this call, and stays.
    const endsPause = state.isPausedByUser
    // Only a pass shows whether the folder has lost its files.
    const report = await this.pass(options)
    if (state.trouble?.needsChoice) {
      mkdirSync(directory, { recursive: true })
      await guard.trustAgain(choice)
    } else if (state.trouble || !endsPause) {
      return report
    } else if (choice === 'restore') {
      // Deletions have waited for the pause to end, and the user has now asked for the files instead.
      guard.refuseDeletion()
    }
    if (endsPause) state.unpause()
    return this.pass(options)
  }

  /** With `forGood`, files that the user removes from now on are not taken for deletions if the folder is added again. */
  async close(forGood = false): Promise<void> {
    const { state, changes, scanner, guard, partials, ledger, direct, sharing } = this.#parts
    if (forGood) await changes.review()
    const reason = new NotRunningError('the folder is no longer synced, or its node is stopping')
    sharing.follow([])
    this.#closing.abort(reason)
    direct?.folders.delete(sharing)
    direct?.noteNews()
    await Promise.all([this.#interrupt(reason), this.#loop.background.idle()])
    await scanner.watcher?.close()
    if (forGood) {
      guard.noteRemoval()
      state.unpause()
      await partials.freeAll()
    }
    await ledger.close()
  }

  #interrupt(reason: Error): Promise<unknown> {
    return Promise.all(this.#parts.dispatchers.map((dispatcher) => dispatcher.interrupt(reason)))
  }

  #orClosing(signal: AbortSignal | undefined): AbortSignal {
    return AbortSignal.any([this.#closing.signal, ...(signal ? [signal] : [])])
  }
}
