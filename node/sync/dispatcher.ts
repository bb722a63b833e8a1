import { TooFewPeersError } from '../../protocol/errors.ts'
import { Background } from '../../protocol/support/waiting.ts'
import type { Agenda } from './agenda.ts'
import type { Action, Executor } from './executor.ts'
import { LARGE_FILE_BYTES, LARGE_STEPS_IN_FLIGHT, SLICE_MS, STEPS_IN_FLIGHT } from './limits.ts'
import type { Mirror } from './mirror.ts'
import { plan } from './planner.ts'
import type { Trees } from './trees.ts'

// What a path can wait for, besides another path. No path begins with a slash.
const PEERS = '/peers'
const FEED = '/feed'
const LARGE_PLACE = '/large'

type Need = 'read' | 'write'

const NEEDS: Record<Action['do'], Need | undefined> = {
  hashLocal: undefined,
  hashRemote: 'read',
  trace: 'read',
  upload: 'write',
  removeRemote: 'write',
  removeFolderObject: 'write',
  moveRemote: 'write',
  setRemoteAside: 'write',
  download: 'read',
  adopt: undefined,
  makeFolder: undefined,
  removeLocal: undefined,
  moveLocal: undefined,
  setLocalAside: 'read',
}

export interface DispatcherInit {
  trees: Trees
  agenda: Agenda
  mirror: Mirror
  executor: Executor
  onDone(step: Action): void
}

/** Plans the paths that are due, and keeps their steps in flight. */
export class Dispatcher {
  /** Set while steps of that kind are held back for want of peers. */
  readonly shortage: Partial<Record<Need, unknown>> = {}
  /** The paths whose steps those are. */
  readonly held = new Set<string>()
  /** The steps under way, by each path that they touch. */
  readonly running = new Map<string, Action>()
  readonly #background = new Background()
  #count = 0
  #largeCount = 0

  constructor(private readonly init: DispatcherInit) {}

  get isFull(): boolean {
    return this.#count >= STEPS_IN_FLIGHT
  }

  /** Lets the steps that were held back try again. Gives false if there was no such shortage. */
  endShortage(...needs: Need[]): boolean {
    if (!needs.some((need) => this.shortage[need])) return false
    for (const need of needs) delete this.shortage[need]
    this.init.agenda.release(PEERS)
    return true
  }

  /** Starts what it can within one slice of time. */
  dispatch(): void {
    const { agenda, mirror } = this.init
    if (mirror.isComplete) agenda.release(FEED)
    for (const endMs = performance.now() + SLICE_MS; !this.isFull && performance.now() < endMs; ) {
      if (!agenda.hasReady) agenda.release(LARGE_PLACE, LARGE_STEPS_IN_FLIGHT - this.#largeCount)
      const path = agenda.take()
      if (path === undefined) return
      if (!this.running.has(path)) this.#consider(path)
    }
  }

  idle(): Promise<void> {
    return this.#background.idle()
  }

  #consider(path: string): void {
    const { trees, agenda } = this.init
    const step = plan(trees, path)
    agenda.skips.delete(path)
    this.held.delete(path)
    if (step && step.do !== 'wait' && step.do !== 'skip' && step.do !== 'record') {
      const obstacle = this.#obstacleOf(step)
      if (obstacle === PEERS) this.held.add(path)
      if (obstacle === undefined) this.#start(path, step)
      else agenda.park(path, obstacle)
      return
    }
    agenda.failures.delete(path)
    if (step?.do === 'skip') agenda.skips.set(path, step.reason)
    if (step?.do === 'record') trees.record(path, step.synced)
    else if (step?.on !== undefined) agenda.park(path, step.on)
  }

  #obstacleOf(step: Action): string | undefined {
    const { agenda, mirror } = this.init
    const need = NEEDS[step.do]
    if (need && (this.shortage.read ?? this.shortage[need])) return PEERS
    if ('from' in step && (this.running.has(step.from) || agenda.isPostponed(step.from))) return step.from
    // The next page may show that it was renamed.
    if (step.do === 'removeLocal' && !mirror.isComplete) return FEED
    return isLarge(step) && this.#largeCount >= LARGE_STEPS_IN_FLIGHT ? LARGE_PLACE : undefined
  }

  #start(path: string, step: Action): void {
    const { agenda, executor, onDone } = this.init
    const paths = 'from' in step ? [path, step.from] : [path]
    const weight = isLarge(step) ? 1 : 0
    for (const each of paths) this.running.set(each, step)
    this.#count++
    this.#largeCount += weight
    const work = executor.run(path, step).then(
      // A look that succeeds says nothing of the step that follows it.
      () => step.do === 'hashLocal' || step.do === 'trace' || agenda.failures.delete(path),
      (error) => {
        if (error instanceof TooFewPeersError) {
          this.shortage[NEEDS[step.do] ?? 'read'] = error
          this.held.add(path)
        }
        agenda.fail(path, error)
      },
    )
    void this.#background.track(
      work.then(() => {
        this.#count--
        this.#largeCount -= weight
        for (const each of paths) {
          this.running.delete(each)
          agenda.touch(each)
        }
        agenda.release(LARGE_PLACE, weight)
        onDone(step)
      }),
    )
  }
}

function isLarge(step: Action): boolean {
  if (step.do === 'upload' || step.do === 'hashLocal') return step.local.size > LARGE_FILE_BYTES
  return (step.do === 'download' || step.do === 'hashRemote') && step.remote.size > LARGE_FILE_BYTES
}
