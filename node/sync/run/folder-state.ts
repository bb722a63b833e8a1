import type { FolderContext } from '../context.ts'
import type { DeletionGuard } from '../local/deletion-guard.ts'
import type { Trouble } from '../local/root.ts'

/** Sync has yet to scan, to try the feed, or to find out which changes it finished before it last stopped. */
type Starting = { name: 'starting' }
/** The only state in which steps start. */
type Running = { name: 'running' }
/** The directory cannot be trusted. Once it can, the folder goes back to the state `before`. */
type Halted = { name: 'halted'; trouble: Trouble; before: Starting | Running }
/** Files are vanishing, or the ignore file has just changed, and the deletion guard waits to see the end of it. */
type Settling = { name: 'settling'; untilMs: number }
/** By the user. Sync still follows the directory and the store, so that the deletion guard misses nothing. */
type Paused = { name: 'paused' }

/** The state of one folder, and the transitions between states. */
export class FolderState {
  #phase: Starting | Running | Halted = { name: 'starting' }

  constructor(
    private readonly context: FolderContext,
    private readonly guard: DeletionGuard,
  ) {}

  /** Where several apply, the first of: halted, settling, starting, paused, running. */
  get current(): Halted | Settling | Starting | Paused | Running {
    if (this.#phase.name === 'halted') return this.#phase
    const untilMs = this.guard.heldUntilMs
    if (untilMs !== undefined) return { name: 'settling', untilMs }
    return this.#phase.name === 'running' && this.isPausedByUser ? { name: 'paused' } : this.#phase
  }

  get trouble(): Trouble | undefined {
    return this.#phase.name === 'halted' ? this.#phase.trouble : undefined
  }

  /** Whether the folder has started and is not halted. It may be paused or settling. */
  get isOperational(): boolean {
    return this.#phase.name === 'running'
  }

  /** The ledger keeps a pause, so it outlasts a halt and a restart. */
  get isPausedByUser(): boolean {
    return this.context.ledger.get('numbers', 'paused') !== undefined
  }

  finishStarting(): void {
    this.#phase = { name: 'running' }
    this.context.wakeUp.notify()
  }

  halt(trouble: Trouble): void {
    const before = this.#phase.name === 'halted' ? this.#phase.before : this.#phase
    this.#phase = { name: 'halted', trouble, before }
  }

  endHalt(): void {
    if (this.#phase.name === 'halted') this.#phase = this.#phase.before
  }

  pause(): void {
    this.context.ledger.set('numbers', 'paused', 1)
    this.context.wakeUp.notify()
  }

  unpause(): void {
    this.context.ledger.set('numbers', 'paused', undefined)
    this.context.wakeUp.notify()
  }
}
