import { existsSync } from 'node:fs'
import { isWithin, parentOf } from '../../../protocol/names.ts'
import type { ResumeOptions } from '../../api/sync.ts'
import type { FolderContext } from '../context.ts'
import { reasonOf } from '../errors.ts'
import { LOSS_WAIT_MS, LOSSES_PER_NEW_FILE, MAX_LOSS_WAIT_MS, MIN_MASS_DELETION } from '../limits.ts'
import { IGNORE_FILE } from '../plan/names.ts'
import { type IgnoreLine, readRules, stampOfRules } from '../rules/ignore-file.ts'
import { LeavingOut } from '../rules/leaving-out.ts'
import { startOverAt } from '../state/persist-trees.ts'
import type { Root, Trouble } from './root.ts'
import { StandIns } from './stand-ins.ts'

/** Keeps accidents from spreading: it decides whether missing files are the user's deletions, and holds steps until it knows. */
export class DeletionGuard {
  /** The rules as of the last rescan. */
  leavingOut: LeavingOut | undefined
  readonly standIns: StandIns
  #ignoreStamp: string | undefined
  /** Absent while the ignore file may be in the middle of being saved. */
  #patterns: IgnoreLine[] | undefined
  #patternsDueMs = 0
  #losses = { firstMs: -Infinity, lastMs: -Infinity }
  #hasUnjudgedLosses = true
  #isDeletionAccepted = false

  constructor(
    private readonly context: FolderContext,
    private readonly root: Root,
  ) {
    this.standIns = new StandIns(context)
    context.trees.onChange((path, side) => {
      if (side !== 'local' || !path.endsWith(`/${IGNORE_FILE}`)) return
      // An ignore file in a sub-folder holds back what it matches, and must not wait for a rescan to do so, or to stop.
      const folder = parentOf(path)
      this.leavingOut?.forgetNested(folder)
      for (const held of context.queue.skips.keys()) if (isWithin(folder, held)) context.queue.touch(held)
    })
  }

  /** Checks the directory's mark and the ignore file. It calls `onNewRules` when it has read new patterns. */
  inspect(onNewRules: () => void): Trouble | undefined {
    const { clock, trees } = this.context
    const trouble = this.root.inspect()
    if (trouble) return trouble
    try {
      const stamp = stampOfRules(
        this.root.directory,
        (name) => trees.remote.holds(name) || trees.synced.has(name),
      )
      if (stamp !== this.#ignoreStamp) {
        if (this.#ignoreStamp !== undefined) this.#patternsDueMs = clock.elapsed() + LOSS_WAIT_MS
        this.#ignoreStamp = stamp
        this.#patterns = undefined
      }
      if (!this.#patterns && clock.elapsed() >= this.#patternsDueMs) {
        this.#patterns = readRules(this.root.directory)
        onNewRules()
      }
      return undefined
    } catch (error) {
      return { reason: reasonOf(error), needsChoice: false }
    }
  }

  get hasRules(): boolean {
    return this.#patterns !== undefined
  }

  /** Call before each rescan. A new matcher also drops the old one's cache, which has every path that it ever saw. */
  applyRules(): void {
    const { directory, prefix, exclude, trees } = this.context
    const { rules } = trees
    Object.assign(rules, this.root.probeNames())
    const [lines, isStored] = [this.#patterns ?? [], (path: string) => trees.commits.isStored(path)]
    this.leavingOut = new LeavingOut({
      directory,
      prefix,
      exclude,
      lines,
      ignoresCase: rules.ignoresCase,
      isStored,
    })
    rules.leavesOut = this.leavingOut.leavesOut
    rules.doubtOf = this.leavingOut.doubtOf
    rules.modes = this.context.system.hasModes ? this.root.probeModes() : undefined
    if (!rules.modes) trees.forgetPrivacy()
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
    const now = this.context.clock.elapsed()
    const { firstMs, lastMs } = this.#losses
    this.#losses = { firstMs: now - lastMs > LOSS_WAIT_MS ? now : firstMs, lastMs: now }
  }

  /**
   * Call when the local tree is current, and before any step, since a download would fill an emptied folder.
   * The halt ends when the files are back or the user has chosen. A new file does not end it.
   */
  inspectLosses(): Trouble | undefined {
    if (this.#mayBeEmptied && this.context.clock.elapsed() >= this.#lossesEndMs) {
      this.#hasUnjudgedLosses = false
      if (this.#isEmptied()) this.context.ledger.set('numbers', 'emptied', 1)
    }
    const count = this.context.trees.byStatus.get('gone').size
    if (count === 0) this.#isDeletionAccepted = false
    if (!this.context.ledger.get('numbers', 'emptied')) return undefined
    if (count > 0)
      return { reason: `the folder was emptied, and lacks ${count} of its files`, needsChoice: true }
    this.context.ledger.set('numbers', 'emptied', undefined)
    return undefined
  }

  /** Whether the folder was emptied, or may have been, so that a file put there would hide the fact. */
  get looksEmptied(): boolean {
    return this.#mayBeEmptied || this.context.ledger.get('numbers', 'emptied') !== undefined
  }

  /** Ends a halt that needed the user's choice, and declares the directory as it now is to be the right one. */
  async trustAgain(choice: ResumeOptions['choice']): Promise<void> {
    if (choice === 'restore') this.refuseDeletion()
    else this.#isDeletionAccepted = true
    this.standIns.accept()
    this.context.ledger.set('numbers', 'emptied', undefined)
    // The ledger goes first. After a crash, a new mark with the old ledger would delete all that is missing.
    await this.context.ledger.save()
    this.root.mark()
  }

  /** The user has stopped syncing the folder. */
  noteRemoval(): void {
    this.refuseDeletion()
    this.context.ledger.set('numbers', 'removed', 1)
  }

  /** If the folder was removed and is now synced again, the user has asked for whatever is there to be synced. */
  async endRemoval(): Promise<void> {
    if (!this.context.ledger.get('numbers', 'removed') || !existsSync(this.root.directory)) return
    if (this.root.inspect()?.needsChoice) await this.trustAgain('restore')
    if (!this.root.inspect()) this.context.ledger.set('numbers', 'removed', undefined)
  }

  /** From now on, a synced file that is missing is one to fetch. So is one whose deletion has yet to leave this laptop. */
  refuseDeletion(): void {
    const { trees, ledger } = this.context
    // If the directory was replaced, as by a backup, a file that differs may be older than the store's, so it is no edit.
    const isSwapped = this.root.inspect() !== undefined
    if (isSwapped) trees.forgetPrivacy()
    for (const [path, { entry, version, author, to, with: holders, parcelsAt }] of [...trees.replica.held]) {
      const isOwnDeletion =
        !entry && version === undefined && author === trees.author && !holders?.length && !parcelsAt?.length
      if (isOwnDeletion && !to) startOverAt(this.context, path)
    }
    const outdated = isSwapped && { version: 0 }
    for (const [path, synced] of [...(isSwapped ? ledger.rows('deleted') : []), ...trees.synced])
      trees.setSynced(path, { ...synced, detached: true, ...outdated })
    trees.announce('', 'forgotten')
    ledger.set('numbers', 'emptied', undefined)
  }

  get #mayBeEmptied(): boolean {
    const isMass = this.context.trees.byStatus.get('gone').size >= MIN_MASS_DELETION
    return isMass && this.#hasUnjudgedLosses && !this.#isDeletionAccepted
  }

  get #lossesEndMs(): number {
    return Math.min(this.#losses.lastMs + LOSS_WAIT_MS, this.#losses.firstMs + MAX_LOSS_WAIT_MS)
  }

  #isEmptied(): boolean {
    const { byStatus, local, synced } = this.context.trees
    const gone = byStatus.get('gone')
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
