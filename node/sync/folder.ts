import { setMaxListeners } from 'node:events'
import { existsSync, mkdirSync } from 'node:fs'
import { setTimeout as sleep, setImmediate as yieldTurn } from 'node:timers/promises'
import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { Background, orAborted } from '../../protocol/support/waiting.ts'
import type { Direction } from '../../protocol/traffic/costs.ts'
import type { FolderStatus, PassOptions, PassReport, ResumeOptions } from '../api/sync.ts'
import { NotRunningError } from '../errors.ts'
import { CHOICES, reasonOf } from './errors.ts'
import * as limits from './limits.ts'
import { DeletionGuard } from './local/deletion-guard.ts'
import { RehashScheduler } from './local/rehash-scheduler.ts'
import { RescanScheduler } from './local/rescan-scheduler.ts'
import { Root, type Trouble } from './local/root.ts'
import { Scanner } from './local/scanner.ts'
import { systemWatcher, type WatcherFactory } from './local/watcher.ts'
import type { Local, Remote } from './plan/entries.ts'
import { type Side, Trees } from './plan/trees.ts'
import { WorkQueue } from './plan/work-queue.ts'
import { Mirror } from './remote/mirror.ts'
import { Dispatcher } from './run/dispatcher.ts'
import { type Action, Executor } from './run/executor.ts'
import { FeedFollower } from './run/feed-follower.ts'
import { PassProgress } from './run/pass-progress.ts'
import { DirectionProgress } from './run/progress.ts'
import { Ledger } from './state/ledger.ts'
import type { FolderRecord } from './state/registry.ts'
import { blankStatus, isSkipped, stateOf, survey } from './status.ts'

export interface FolderInit {
  store: Store
  record: FolderRecord
  ledgerFile: string
  log: Log
  watcher?: WatcherFactory
}

/** One synced folder. If its record says `isAdded`, it follows disk and store; else it moves only in a pass. */
export class Folder {
  readonly #stopping = new AbortController()
  readonly #signal = this.#stopping.signal
  readonly #background = new Background()
  readonly #queue = new WorkQueue()
  readonly #ledger: Ledger
  readonly #root: Root
  readonly #trees: Trees
  readonly #guard: DeletionGuard
  readonly #mirror: Mirror
  readonly #scanner: Scanner
  readonly #executor: Executor
  readonly #dispatcher: Dispatcher
  readonly #feed: FeedFollower
  readonly #rehashes: RehashScheduler
  readonly #rescans: RescanScheduler
  readonly #progress: Record<Direction, DirectionProgress>
  #alarm = Promise.withResolvers<void>()
  #rest = Promise.withResolvers<void>()
  /** Resolves after the next turn that begins. */
  #nextTurn = Promise.withResolvers<void>()
  #trouble: Trouble | undefined
  #saveError: unknown
  #isLoaded = false
  #isRecovered = false

  constructor(private readonly init: FolderInit) {
    const { store, ledgerFile } = init
    const { directory, id, prefix, exclude, isAdded } = init.record
    const [signal, queue] = [this.#signal, this.#queue]
    setMaxListeners(0, signal)
    const ledger = new Ledger(ledgerFile, () => root.flush())
    const root = new Root(directory, id, ledger)
    const rules = { windows: false, ignoresCase: false, leavesOut: () => false }
    const trees = new Trees(rules, (path, side) => this.#onTreeChange(path, side))
    const guard = new DeletionGuard(root, ledger, trees, exclude)
    const mirror = new Mirror(store, prefix, ledger, trees, (path, entry) =>
      this.#onRemoteChange(path, entry),
    )
    const scanner = new Scanner(directory, prefix, trees, {
      onChange: (path, now) => this.#onUserChange(path, now),
      onSuspect: (path) => this.#rehashes.add(path),
    })
    const progressOf = (direction: Direction) =>
      new DirectionProgress(direction, trees, (path) => isSkipped(trees, queue, path))
    const progress = { upload: progressOf('upload'), download: progressOf('download') }
    const executor = new Executor({
      store,
      prefix,
      root,
      guard,
      ledger,
      trees,
      mirror,
      scanner,
      progress,
      signal,
    })
    const onDone = (step: Action) => {
      if (step.do !== 'hashLocal') this.#rehashes.noteBusy()
      this.#wake()
    }
    const dispatcher = new Dispatcher({ trees, queue, mirror, executor, onDone })
    this.#feed = new FeedFollower({ store, queue, ledger, mirror, dispatcher, onChange: () => this.#wake() })
    this.#rehashes = new RehashScheduler(trees, executor.changes)
    this.#rescans = new RescanScheduler({
      ...{ directory, scanner, trees, guard, queue, signal },
      watcher: isAdded ? (init.watcher ?? systemWatcher) : undefined,
      rehashes: this.#rehashes,
      log: init.log,
      wake: () => this.#wake(),
    })
    this.#dispatcher = dispatcher
    this.#ledger = ledger
    this.#root = root
    this.#trees = trees
    this.#guard = guard
    this.#mirror = mirror
    this.#scanner = scanner
    this.#executor = executor
    this.#progress = progress

    for (const [path, synced] of ledger.rows('synced')) trees.setSynced(path, synced)
    for (const [path, sent] of ledger.rows('sent')) trees.setSent(path, { ...sent, tracedAt: undefined })
    mirror.load()
    this.#isLoaded = true
    this.#inBackground(this.#work())
    if (isAdded) this.#inBackground(this.#feed.follow(signal))
  }

  status(): FolderStatus {
    const found = survey(this.#trees, this.#queue, this.#executor.changes.stuck)
    const progress = this.#measure()
    const isBusy =
      !(this.#feed.hasListened && this.#areTreesCurrent) ||
      found.waitingUploads + found.waitingDownloads > 0 ||
      this.#scanner.hasWork ||
      this.#queue.postponedCount > this.#queue.failures.size ||
      [...this.#dispatcher.running].some(
        ([path, step]) => step.do !== 'hashLocal' && !this.#queue.failures.has(path),
      )
    const state = stateOf(this.#root.directory, {
      isPausedByUser: this.#isPaused,
      trouble: this.#trouble && this.#guard.explain(this.#trouble),
      saveError: this.#saveError,
      shortage: this.#feed.shortage,
      isBusy,
      skippedCount: found.skippedCount,
    })
    const watching = this.#rescans.isWatching
    return { ...blankStatus(this.init.record), ...found, watching, ...(progress && { progress }), ...state }
  }

  /** Scans, catches up with the store, and does all that follows from both. */
  async pass({ verify, signal: given, onProgress }: PassOptions = {}): Promise<PassReport> {
    const signal = AbortSignal.any([this.#signal, ...(given ? [given] : [])])
    const executor = this.#executor
    const progress = new PassProgress({
      trees: this.#trees,
      tally: executor.tally,
      progress: this.#progress,
      measure: () => this.#measure(),
      onProgress,
    })
    try {
      this.#rescans.wantRescan(verify)
      await this.#untilRest(signal)
      for (let round = 0; round < limits.MAX_PASS_ROUNDS && !this.#isStopped; round++) {
        const doneBefore = progress.doneFiles
        await this.#feed.catchUp(signal)
        if (verify && round === 0 && !this.#feed.shortage) await this.#mirror.verify(signal)
        this.#queue.hurry()
        await this.#untilRest(signal)
        while (await this.#feed.releaseUntried(signal)) await this.#untilRest(signal)
        await executor.changes.review()
        await this.#untilRest(signal)
        if (this.#feed.shortage || (this.#queue.postponedCount === 0 && progress.doneFiles === doneBefore))
          break
        if (this.#queue.postponedCount > 0) await sleep(round * limits.MIN_RETRY_MS, undefined, { signal })
      }
      await this.#ledger.save()
      signal.throwIfAborted()
      if (this.#feed.shortage && !this.#isStopped) throw this.#feed.shortage
      return { ...this.status(), ...progress.tally }
    } finally {
      progress.stop()
    }
  }

  async pause(): Promise<FolderStatus> {
    this.#isPaused = true
    const stopping = this.#dispatcher.interrupt(new NotRunningError('the folder was paused'))
    await this.#ledger.save()
    await Promise.race([stopping, sleep(limits.PAUSE_WAIT_MS, undefined, { ref: false })])
    this.#signal.throwIfAborted()
    return this.status()
  }

  async unpause(signal?: AbortSignal): Promise<FolderStatus> {
    // First, so that no step starts from a picture of the disk that a silent watcher has let go stale.
    await this.#untilJudged(signal)
    this.#isPaused = false
    await this.#ledger.save()
    this.#signal.throwIfAborted()
    if (this.#trouble?.needsChoice) throw new InvalidInputError(`${this.#trouble.reason}; ${CHOICES}`)
    return this.status()
  }

  async resume({ choice, ...options }: ResumeOptions): Promise<PassReport> {
    // A pause that is asked for during the first pass is newer than this call, and stays.
    const endsPause = this.#isPaused
    // Whether it has lost its files shows only in a pass.
    const report = await this.pass(options)
    if (this.#trouble?.needsChoice) {
      mkdirSync(this.#root.directory, { recursive: true })
      await this.#trustAgain(choice)
    } else if (this.#trouble || !endsPause) {
      return report
    } else if (choice === 'restore') {
      // Deletions have waited for the pause to end, and the user has now asked for the files instead.
      this.#guard.refuseDeletion()
    }
    if (endsPause) this.#isPaused = false
    return this.pass(options)
  }

  /** With `forGood`, what the user does to the folder from now on is not taken for deletions. */
  async close(forGood = false): Promise<void> {
    if (forGood) await this.#executor.changes.review()
    const reason = new NotRunningError('the folder is no longer synced, or its node is stopping')
    this.#stopping.abort(reason)
    this.#wake()
    await Promise.all([this.#dispatcher.interrupt(reason), this.#background.idle()])
    await this.#scanner.watcher?.close()
    if (forGood) {
      this.#guard.refuseDeletion()
      this.#ledger.set('numbers', 'removed', 1)
      this.#isPaused = false
      await this.#executor.partials.freeAll()
    }
    await this.#ledger.close()
  }

  /** By the user. The disk and the store are still followed, so that the guards see all that happens meanwhile. */
  get #isPaused(): boolean {
    return this.#ledger.get('numbers', 'paused') !== undefined
  }

  set #isPaused(isPaused: boolean) {
    this.#ledger.set('numbers', 'paused', isPaused ? 1 : undefined)
    this.#wake()
  }

  /** Whether no step will start until the user, or the folder, does something about it. */
  get #isStopped(): boolean {
    return this.#isPaused || this.#trouble !== undefined
  }

  get #areTreesCurrent(): boolean {
    return this.#isRecovered && this.#mirror.isComplete && this.#guard.hasRules && !this.#trouble
  }

  #measure(): FolderStatus['progress'] {
    const isRunning = (path: string) => this.#dispatcher.running.has(path)
    const upload = this.#progress.upload.report(isRunning, this.#isPaused)
    const download = this.#progress.download.report(isRunning, this.#isPaused)
    return (upload || download) && { ...(upload && { upload }), ...(download && { download }) }
  }

  /** Resolves once the guard has judged the folder as it is now. Unlike a rest, that does not wait for transfers. */
  async #untilJudged(given: AbortSignal | undefined): Promise<void> {
    const signal = AbortSignal.any([this.#signal, ...(given ? [given] : [])])
    this.#rescans.wantRescan()
    this.#wake()
    do await orAborted(this.#nextTurn.promise, signal)
    while (!this.#trouble && this.#guard.heldUntilMs !== undefined)
  }

  async #trustAgain(choice: ResumeOptions['choice']): Promise<void> {
    if (choice === 'restore') this.#guard.refuseDeletion()
    else this.#guard.acceptDeletion()
    // A new mark with the old ledger would make a crash here delete all that is missing.
    await this.#ledger.save()
    this.#root.mark()
  }

  #wake(): void {
    this.#alarm.resolve()
  }

  #untilRest(signal: AbortSignal): Promise<void> {
    this.#wake()
    return orAborted(this.#rest.promise, signal)
  }

  #inBackground(work: Promise<unknown>): void {
    this.#background.track(work).catch((error) => {
      if (!this.#signal.aborted) this.init.log.warn({ error }, 'sync could not finish a task')
    })
  }

  async #work(): Promise<void> {
    for (let isWoken = false; ; isWoken = false) {
      await yieldTurn(undefined, { signal: this.#signal })
      this.#alarm = Promise.withResolvers()
      void this.#alarm.promise.then(() => {
        isWoken = true
      })
      const thisTurn = this.#nextTurn
      this.#nextTurn = Promise.withResolvers()
      await this.#turn().catch((error) => {
        this.#signal.throwIfAborted()
        this.init.log.error({ error }, 'sync met an error')
        this.#trouble = { reason: reasonOf(error), needsChoice: false }
      })
      thisTurn.resolve()
      await this.#tidyUp()
      const noteSaved = (error?: unknown) => {
        this.#saveError = error
      }
      this.#ledger.save().then(noteSaved, noteSaved)

      const heldUntilMs = this.#trouble ? undefined : this.#guard.heldUntilMs
      const isHalted = this.#trouble || heldUntilMs !== undefined || !this.#feed.hasListened
      const canStart = !isHalted && !this.#isPaused
      if (isWoken || (canStart && this.#dispatcher.hasReady)) continue
      if (this.#dispatcher.running.size === 0 && heldUntilMs === undefined) {
        this.#rest.resolve()
        this.#rest = Promise.withResolvers()
      }
      const now = performance.now()
      const dueMs = Math.min(
        heldUntilMs ?? now + (this.#trouble || this.#saveError ? limits.PROBE_MS : limits.FEED_WAIT_MS),
        ...(isHalted ? [] : [this.#rescans.rescanAtMs, this.#rehashes.dueMs]),
        canStart ? this.#queue.nextDueMs : Infinity,
      )
      const timer = setTimeout(() => this.#wake(), Math.max(1, Math.ceil(dueMs - now)))
      await this.#alarm.promise
      clearTimeout(timer)
    }
  }

  async #turn(): Promise<void> {
    if (performance.now() >= this.#rescans.rescanAtMs) this.#rescans.wantRescan()
    if (this.#ledger.get('numbers', 'removed') && existsSync(this.#root.directory)) {
      // Whatever is there now, the user has asked for it to be synced.
      if (this.#root.inspect()?.needsChoice) await this.#trustAgain('restore')
      if (!this.#root.inspect()) this.#ledger.set('numbers', 'removed', undefined)
    }
    // The disk may go away during a long scan.
    do {
      if (!this.#inspect()) return
    } while (await this.#rescans.scan())

    this.#trouble = this.#guard.inspectLosses()
    if (this.#trouble || this.#guard.heldUntilMs !== undefined || !this.#feed.hasListened) return
    if (!this.#isRecovered) {
      await this.#executor.changes.recover()
      this.#isRecovered = true
      return this.#wake()
    }
    if (this.init.record.isAdded) {
      const review = this.#rehashes.review()
      if (review) this.#inBackground(review.then(() => this.#wake()))
    }
    if (this.#isPaused || this.#signal.aborted) return
    this.#dispatcher.dispatch()
    // Only now is it known whether a step is held back.
    if (this.init.record.isAdded) this.#inBackground(this.#feed.probe(this.#signal))
  }

  async #tidyUp(): Promise<void> {
    for (const progress of Object.values(this.#progress)) progress.resetIfIdle()
    await this.#executor.partials.sweep(this.#areTreesCurrent)
  }

  /** Whether the folder may be scanned. */
  #inspect(): boolean {
    const { rootError } = this.#scanner
    this.#scanner.rootError = undefined
    const trouble =
      this.#guard.inspect(() => this.#rescans.wantRescan()) ??
      (rootError
        ? { reason: `the folder cannot be read: ${reasonOf(rootError)}`, needsChoice: false }
        : undefined)
    if (trouble || !this.#guard.hasRules) this.#trouble = trouble
    if (trouble || this.#scanner.isRootReplaced()) this.#rescans.startOver()
    return !trouble && this.#guard.hasRules
  }

  #onTreeChange(path: string, side: Side): void {
    this.#queue.touch(path)
    if (!this.#isLoaded) return
    const [ledger, trees] = [this.#ledger, this.#trees]
    if (side === 'sent') {
      ledger.set('sent', path, trees.sent.get(path))
      this.#root.noteChange()
    }
    const local = side === 'local' ? trees.local.get(path) : undefined
    if (local?.unsure && local.hash) this.#rehashes.add(path)
    if (side !== 'synced') return
    const synced = trees.synced.get(path)
    const old = ledger.get('synced', path)
    const [isFile, wasFile] = [synced, old].map((entry) => entry !== undefined && entry.kind !== 'folder')
    if (wasFile && !isFile) ledger.set('deleted', path, old)
    if (isFile && !wasFile && ledger.get('deleted', path)) ledger.set('deleted', path, undefined)
    ledger.set('synced', path, synced)
    if (synced?.hash !== old?.hash || synced?.isLeaving) this.#root.noteChange()
    if (synced?.hash === old?.hash) return
    if (old && old.size > limits.LARGE_FILE_BYTES) ledger.set('blocks', path, undefined)
  }

  #onUserChange(path: string, now: Local | undefined): void {
    const synced = this.#trees.synced.get(path)
    const { isAdded } = this.init.record
    if (synced && !now) this.#guard.noteLoss(isAdded)
    if (!isAdded || (now?.hash && now.hash === synced?.hash)) return
    const isLoss = synced !== undefined && (!now || (now.size === 0 && synced.size > 0))
    this.#queue.postpone(path, isLoss ? limits.LOSS_WAIT_MS : limits.QUIET_MS)
  }

  #onRemoteChange(path: string, entry: Remote | undefined): void {
    const queue = this.#queue
    const holder = this.#trees.holderOf(entry?.bodyId) ?? path
    const mayBeRename = entry ? holder !== path : this.#trees.synced.has(path)
    if (queue.failures.delete(path)) queue.postpone(path, limits.QUIET_MS)
    else if (mayBeRename && this.init.record.isAdded && !queue.isPostponed(path)) {
      queue.postpone(path, limits.RENAME_WAIT_MS)
    }
  }
}
