import { setMaxListeners } from 'node:events'
import { existsSync, mkdirSync } from 'node:fs'
import { setTimeout as sleep, setImmediate as yieldTurn } from 'node:timers/promises'
import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import { Background, orAborted } from '../../protocol/support/waiting.ts'
import { NotRunningError } from '../errors.ts'
import { Agenda } from './agenda.ts'
import type { FolderStatus, PassOptions, PassReport, ResumeOptions, Tally } from './api.ts'
import { Contact } from './contact.ts'
import { Dispatcher } from './dispatcher.ts'
import { Doubts } from './doubts.ts'
import type { Local, Remote } from './entries.ts'
import { reasonOf } from './errors.ts'
import { type Action, Executor } from './executor.ts'
import { Guard } from './guard.ts'
import { Ledger } from './ledger.ts'
import * as limits from './limits.ts'
import { Lookout } from './lookout.ts'
import { Mirror } from './mirror.ts'
import type { FolderRecord } from './registry.ts'
import { Root, type Trouble } from './root.ts'
import { Scanner } from './scanner.ts'
import { blankStatus, survey } from './status.ts'
import { type Side, Trees } from './trees.ts'
import { systemWatcher, type WatcherFactory } from './watcher.ts'

const PROGRESS_MS = 100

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
  readonly #agenda = new Agenda()
  readonly #ledger: Ledger
  readonly #root: Root
  readonly #trees: Trees
  readonly #guard: Guard
  readonly #mirror: Mirror
  readonly #scanner: Scanner
  readonly #executor: Executor
  readonly #dispatcher: Dispatcher
  readonly #contact: Contact
  readonly #doubts: Doubts
  readonly #lookout: Lookout
  #alarm = Promise.withResolvers<void>()
  #rest = Promise.withResolvers<void>()
  #trouble: Trouble | undefined
  #saveError: unknown
  #isLoaded = false
  #isRecovered = false

  constructor(private readonly init: FolderInit) {
    const { store, ledgerFile } = init
    const { directory, id, prefix, exclude, isAdded } = init.record
    const [signal, agenda] = [this.#signal, this.#agenda]
    setMaxListeners(0, signal)
    const ledger = new Ledger(ledgerFile, () => root.flush())
    const root = new Root(directory, id, ledger)
    const rules = { windows: false, ignoresCase: false, leavesOut: () => false }
    const trees = new Trees(rules, (path, side) => this.#onTreeChange(path, side))
    const guard = new Guard(root, ledger, trees, exclude)
    const mirror = new Mirror(store, prefix, ledger, trees, (path, entry) => this.#onNews(path, entry))
    const scanner = new Scanner(directory, prefix, trees, {
      onChange: (path, now) => this.#onUserChange(path, now),
      onDoubt: (path) => this.#doubts.add(path),
    })
    const executor = new Executor({ store, prefix, root, guard, ledger, trees, mirror, scanner, signal })
    const onDone = (step: Action) => {
      if (step.do !== 'hashLocal') this.#doubts.noteBusy()
      this.#wake()
    }
    const dispatcher = new Dispatcher({ trees, agenda, mirror, executor, onDone })
    this.#contact = new Contact({ store, agenda, ledger, mirror, dispatcher, onChange: () => this.#wake() })
    this.#doubts = new Doubts(trees, executor.disk)
    this.#lookout = new Lookout({
      ...{ directory, scanner, trees, guard, agenda, signal },
      watcher: isAdded ? (init.watcher ?? systemWatcher) : undefined,
      doubts: this.#doubts,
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

    for (const [path, synced] of ledger.rows('synced')) trees.setSynced(path, synced)
    for (const [path, sent] of ledger.rows('sent')) trees.setSent(path, { ...sent, tracedAt: undefined })
    mirror.load()
    this.#isLoaded = true
    this.#inBackground(this.#work())
    if (isAdded) this.#inBackground(this.#contact.follow(signal))
  }

  status(): FolderStatus {
    const found = survey(this.#trees, this.#agenda, this.#executor.disk.stuck)
    const base = { ...blankStatus(this.init.record), ...found, watching: this.#lookout.isWatching }
    if (this.#trouble) return { ...base, state: 'paused', reason: this.#guard.explain(this.#trouble) }
    if (this.#saveError) {
      return {
        ...base,
        state: 'waiting',
        reason: `sync cannot keep its records: ${reasonOf(this.#saveError)}`,
      }
    }
    if (this.#contact.shortage) return { ...base, state: 'waiting', reason: reasonOf(this.#contact.shortage) }
    const isBusy =
      !(this.#contact.hasListened && this.#isRecovered && this.#mirror.isComplete && this.#guard.hasRules) ||
      found.waitingUploads + found.waitingDownloads > 0 ||
      this.#scanner.hasWork ||
      this.#agenda.postponedCount > this.#agenda.failures.size ||
      [...this.#dispatcher.running].some(
        ([path, step]) => step.do !== 'hashLocal' && !this.#agenda.failures.has(path),
      )
    if (isBusy) return { ...base, state: 'syncing' }
    if (found.skippedCount === 0) return { ...base, state: 'up to date' }
    const what = found.skippedCount === 1 ? '1 path is' : `${found.skippedCount} paths are`
    return { ...base, state: 'incomplete', reason: `${what} skipped; the rest is in sync` }
  }

  /** Scans, catches up with the store, and does all that follows from both. */
  async pass({ verify, signal: given, onProgress }: PassOptions = {}): Promise<PassReport> {
    const signal = AbortSignal.any([this.#signal, ...(given ? [given] : [])])
    const executor = this.#executor
    const before = { ...executor.tally, doneBytes: executor.transfers.doneBytes }
    const since = (key: keyof Tally) => [key, executor.tally[key] - before[key]] as const
    const tally = () => (Object.keys(executor.tally) as (keyof Tally)[]).map(since)
    const done = () => tally().reduce((sum, [, count]) => sum + count, 0)
    const progress = setInterval(() => {
      const left = this.#trees.index.get('upload').size + this.#trees.index.get('download').size
      const files = { doneFiles: done(), totalFiles: done() + left }
      onProgress?.({ doneBytes: executor.transfers.doneBytes - before.doneBytes, ...files })
    }, PROGRESS_MS)
    try {
      this.#lookout.wantRescan(verify)
      await this.#untilRest(signal)
      for (let round = 0; round < limits.MAX_PASS_ROUNDS && !this.#trouble; round++) {
        const doneBefore = done()
        await this.#contact.catchUp(signal)
        if (verify && round === 0 && !this.#contact.shortage) await this.#mirror.verify(signal)
        this.#agenda.hurry()
        await this.#untilRest(signal)
        while (await this.#contact.releaseUntried(signal)) await this.#untilRest(signal)
        await executor.disk.review()
        await this.#untilRest(signal)
        if (this.#contact.shortage || (this.#agenda.postponedCount === 0 && done() === doneBefore)) break
        if (this.#agenda.postponedCount > 0) await sleep(round * limits.MIN_RETRY_MS, undefined, { signal })
      }
      await this.#ledger.save()
      signal.throwIfAborted()
      if (this.#contact.shortage && !this.#trouble) throw this.#contact.shortage
      return { ...this.status(), ...(Object.fromEntries(tally()) as unknown as Tally) }
    } finally {
      clearInterval(progress)
    }
  }

  async resume({ choice, ...options }: ResumeOptions): Promise<PassReport> {
    // Whether it is paused shows only in a pass.
    const report = await this.pass(options)
    if (!this.#trouble?.needsChoice) return report
    mkdirSync(this.#root.directory, { recursive: true })
    await this.#trustAgain(choice)
    return this.pass(options)
  }

  /** With `forGood`, what the user does to the folder from now on is not taken for deletions. */
  async close(forGood = false): Promise<void> {
    if (forGood) await this.#executor.disk.review()
    this.#stopping.abort(new NotRunningError('the folder is no longer synced, or its node is stopping'))
    this.#wake()
    await this.#background.idle()
    await this.#dispatcher.idle()
    await this.#scanner.watcher?.close()
    if (forGood) {
      this.#guard.refuseDeletion()
      this.#ledger.set('numbers', 'removed', 1)
    }
    await this.#ledger.close()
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
      await this.#turn().catch((error) => {
        this.#signal.throwIfAborted()
        this.init.log.error({ error }, 'sync met an error')
        this.#trouble = { reason: reasonOf(error), needsChoice: false }
      })
      const noteSaved = (error?: unknown) => {
        this.#saveError = error
      }
      this.#ledger.save().then(noteSaved, noteSaved)

      const heldUntilMs = this.#trouble ? undefined : this.#guard.heldUntilMs
      const isHalted = this.#trouble || heldUntilMs !== undefined || !this.#contact.hasListened
      const canStart = !isHalted && !this.#dispatcher.isFull
      if (isWoken || (canStart && this.#agenda.hasReady)) continue
      if (this.#dispatcher.running.size === 0 && heldUntilMs === undefined) {
        this.#rest.resolve()
        this.#rest = Promise.withResolvers()
      }
      const now = performance.now()
      const dueMs = Math.min(
        heldUntilMs ?? now + (this.#trouble || this.#saveError ? limits.PROBE_MS : limits.FEED_WAIT_MS),
        ...(canStart ? [this.#agenda.nextDueMs, this.#lookout.rescanAtMs, this.#doubts.dueMs] : []),
      )
      const timer = setTimeout(() => this.#wake(), Math.max(1, Math.ceil(dueMs - now)))
      await this.#alarm.promise
      clearTimeout(timer)
    }
  }

  async #turn(): Promise<void> {
    if (performance.now() >= this.#lookout.rescanAtMs) this.#lookout.wantRescan()
    if (this.#ledger.get('numbers', 'removed') && existsSync(this.#root.directory)) {
      // Whatever is there now, the user has asked for it to be synced.
      if (this.#root.inspect()?.needsChoice) await this.#trustAgain('restore')
      if (!this.#root.inspect()) this.#ledger.set('numbers', 'removed', undefined)
    }
    // The disk may go away during a long scan.
    do {
      if (!this.#inspect()) return
    } while (await this.#lookout.scan())

    this.#trouble = this.#guard.inspectLosses()
    if (this.#trouble || this.#guard.heldUntilMs !== undefined || !this.#contact.hasListened) return
    if (!this.#isRecovered) {
      await this.#executor.disk.recover()
      this.#isRecovered = true
      return this.#wake()
    }
    if (this.init.record.isAdded) {
      const review = this.#doubts.review()
      if (review) this.#inBackground(review.then(() => this.#wake()))
    }
    this.#dispatcher.dispatch()
    // Only now is it known whether a step is held back.
    if (this.init.record.isAdded) this.#inBackground(this.#contact.probe(this.#signal))
  }

  /** Whether the folder may be scanned. */
  #inspect(): boolean {
    const { rootError } = this.#scanner
    this.#scanner.rootError = undefined
    const trouble =
      this.#guard.inspect(() => this.#lookout.wantRescan()) ??
      (rootError
        ? { reason: `the folder cannot be read: ${reasonOf(rootError)}`, needsChoice: false }
        : undefined)
    if (trouble || !this.#guard.hasRules) this.#trouble = trouble
    if (trouble || this.#scanner.isRootReplaced()) this.#lookout.startOver()
    return !trouble && this.#guard.hasRules
  }

  #onTreeChange(path: string, side: Side): void {
    this.#agenda.touch(path)
    if (!this.#isLoaded) return
    const [ledger, trees] = [this.#ledger, this.#trees]
    if (side === 'sent') {
      ledger.set('sent', path, trees.sent.get(path))
      this.#root.noteChange()
    }
    const local = side === 'local' ? trees.local.get(path) : undefined
    if (local?.unsure && local.hash) this.#doubts.add(path)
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
    this.#agenda.postpone(path, isLoss ? limits.LOSS_WAIT_MS : limits.QUIET_MS)
  }

  #onNews(path: string, entry: Remote | undefined): void {
    const agenda = this.#agenda
    const holder = this.#trees.holderOf(entry?.bodyId) ?? path
    const mayBeRename = entry ? holder !== path : this.#trees.synced.has(path)
    if (agenda.failures.delete(path)) agenda.postpone(path, limits.QUIET_MS)
    else if (mayBeRename && this.init.record.isAdded && !agenda.isPostponed(path)) {
      agenda.postpone(path, limits.RENAME_WAIT_MS)
    }
  }
}
