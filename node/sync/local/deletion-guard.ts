import { join } from 'node:path'
import { quoted } from '../../../protocol/names.ts'
import { reasonOf } from '../errors.ts'
import { LOSS_WAIT_MS, LOSSES_PER_NEW_FILE, MAX_LOSS_WAIT_MS, MIN_MASS_DELETION } from '../limits.ts'
import { IGNORE_FILE } from '../plan/names.ts'
import type { Trees } from '../plan/trees.ts'
import type { Ledger } from '../state/ledger.ts'
import { ignoreRules, readPatterns, stampOf } from './ignore-rules.ts'
import type { Root, Trouble } from './root.ts'

/** Decides whether what the scanner sees may be taken for what the user means. */
export class DeletionGuard {
  #ignoreStamp: string | undefined
  /** Absent while the ignore file may be in the middle of being saved. */
  #patterns: string[] | undefined
  #patternsDueMs = 0
  #losses = { firstMs: -Infinity, lastMs: -Infinity }
  #hasUnjudgedLosses = true
  #isDeletionAccepted = false

  constructor(
    private readonly root: Root,
    private readonly ledger: Ledger,
    private readonly trees: Trees,
    private readonly exclude: string[],
  ) {}

  /** Calls `onNewRules` if what is left out may have changed. */
  inspect(onNewRules: () => void): Trouble | undefined {
    const trouble = this.root.inspect()
    if (trouble) return trouble
    try {
      const file = join(this.root.directory, IGNORE_FILE)
      const stamp = stampOf(file)
      if (stamp !== this.#ignoreStamp) {
        if (this.#ignoreStamp !== undefined) this.#patternsDueMs = performance.now() + LOSS_WAIT_MS
        this.#ignoreStamp = stamp
        this.#patterns = undefined
      }
      if (!this.#patterns && performance.now() >= this.#patternsDueMs) {
        this.#patterns = readPatterns(file)
        onNewRules()
      }
      return undefined
    } catch (error) {
      return { reason: `${IGNORE_FILE} cannot be used: ${reasonOf(error)}`, needsChoice: false }
    }
  }

  get hasRules(): boolean {
    return this.#patterns !== undefined
  }

  /** Also forgets the answers so far, which the matcher would keep for every path that it ever saw. */
  applyRules(): void {
    const { rules } = this.trees
    Object.assign(rules, this.root.diskRules)
    rules.leavesOut = ignoreRules(this.#patterns ?? [], this.exclude, rules.ignoresCase)
  }

  /** If no step may start just now: when to ask again. */
  get heldUntilMs(): number | undefined {
    if (!this.#patterns) return this.#patternsDueMs
    return this.#mayBeEmptied ? this.#lossesEndMs : undefined
  }

  /** A file has vanished. If the watcher saw it go, more may be about to. */
  noteLoss(isOngoing: boolean): void {
    this.#hasUnjudgedLosses = true
    if (!isOngoing) return
    const now = performance.now()
    const { firstMs, lastMs } = this.#losses
    this.#losses = { firstMs: now - lastMs > LOSS_WAIT_MS ? now : firstMs, lastMs: now }
  }

  /**
   * Call when the local tree is current, and before any step, since a download would fill an emptied folder.
   * Only the files' return ends this pause: a new file does not.
   */
  inspectLosses(): Trouble | undefined {
    if (this.#mayBeEmptied && performance.now() >= this.#lossesEndMs) {
      this.#hasUnjudgedLosses = false
      if (this.#isEmptied()) this.ledger.set('numbers', 'emptied', 1)
    }
    const count = this.trees.index.get('gone').size
    if (count === 0) this.#isDeletionAccepted = false
    if (!this.ledger.get('numbers', 'emptied')) return undefined
    if (count > 0)
      return { reason: `the folder was emptied, and lacks ${count} of its files`, needsChoice: true }
    this.ledger.set('numbers', 'emptied', undefined)
    return undefined
  }

  /** Whether the folder was emptied, or may have been, so that a file put there would hide the fact. */
  get looksEmptied(): boolean {
    return this.#mayBeEmptied || this.ledger.get('numbers', 'emptied') !== undefined
  }

  acceptDeletion(): void {
    this.#isDeletionAccepted = true
    this.ledger.set('numbers', 'emptied', undefined)
  }

  /** From now on, a synced file that is missing is one to fetch. */
  refuseDeletion(): void {
    const { trees, ledger } = this
    // In a folder that was swapped, a file that differs may be older than the store's, so it is no edit.
    // Nor has a user brought back one that was deleted.
    const isSwapped = this.root.inspect() !== undefined
    for (const [path, synced] of isSwapped
      ? [...ledger.rows('deleted'), ...trees.synced]
      : [...trees.synced]) {
      trees.setSynced(path, {
        ...synced,
        detached: true,
        ...(isSwapped && { version: 0, isLeaving: undefined }),
      })
    }
    for (const path of [...trees.sent.keys()]) trees.setSent(path, undefined)
    ledger.set('numbers', 'emptied', undefined)
  }

  explain({ reason, needsChoice }: Trouble): string {
    if (!needsChoice) return reason
    return (
      `${reason}. Nothing was deleted for this. To fetch what is missing, run: rwmesh sync resume ` +
      `${quoted(this.root.directory)} --restore. To make the store match the folder, for everyone, use --delete`
    )
  }

  get #mayBeEmptied(): boolean {
    const isMass = this.trees.index.get('gone').size >= MIN_MASS_DELETION
    return isMass && this.#hasUnjudgedLosses && !this.#isDeletionAccepted
  }

  get #lossesEndMs(): number {
    return Math.min(this.#losses.lastMs + LOSS_WAIT_MS, this.#losses.firstMs + MAX_LOSS_WAIT_MS)
  }

  #isEmptied(): boolean {
    const { index, local, synced } = this.trees
    const gone = index.get('gone')
    // `rm -r *` leaves hidden files behind.
    const isShown = (path: string) => !path.startsWith('.')
    const skipsHidden = [...gone].some(isShown)
    let newCount = 0
    for (const [path, { kind, blocked }] of local) {
      if (kind === 'folder' || blocked || (skipsHidden && !isShown(path))) continue
      if (synced.has(path) || ++newCount * LOSSES_PER_NEW_FILE >= gone.size) return false
    }
    return true
  }
}
