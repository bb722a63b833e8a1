import { NotFoundError, VersionConflictError } from '../../../protocol/errors.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import type { Tally } from '../../api/sync.ts'
import { explainHeld } from '../../platform/held-files.ts'
import { LinkRefusedError } from '../../platform/links.ts'
import { attributesOf } from '../plan/attributes.ts'
import type { Remote } from '../plan/entries.ts'
import { ancestorsOf } from '../plan/names.ts'
import { nextStep } from '../plan/planner.ts'
import type { Step } from '../plan/steps.ts'
import { noteDeletion, noteRename } from '../plan/user-changes.ts'
import { startOverAt } from '../state/persist-trees.ts'
import { type StepContext, Transfers } from './transfers.ts'

export type Action = Exclude<Step, { do: 'wait' | 'skip' | 'record' }>

/** Carries out the planner's steps, and writes what came of them into the trees. */
export class Executor {
  readonly #transfers: Transfers

  constructor(private readonly context: StepContext & { tally: Tally }) {
    this.#transfers = new Transfers(context)
  }

  /** `signal` stops what waits for the store or reads a file. A local change that has begun is finished. */
  async run(path: string, step: Action, signal: AbortSignal): Promise<void> {
    try {
      await this.#run(path, step, signal)
    } catch (error) {
      if (error instanceof VersionConflictError || error instanceof NotFoundError)
        await this.context.mirror.lookUp(path, signal).catch(ignore)
      if (error instanceof LinkRefusedError && step.do === 'download')
        return this.#leaveOutLink(path, step.remote, error.message)
      const held = explainHeld(error, this.context.system)
      throw held === undefined ? error : Object.assign(new Error(held, { cause: error }), { code: 'EBUSY' })
    }
  }

  async #run(path: string, step: Action, signal: AbortSignal): Promise<void> {
    const { trees, mirror, changes, modes, tally } = this.context
    const transfers = this.#transfers
    const isOfSeveral =
      step.do === 'setRemoteAside' || step.do === 'setLocalAside' || step.do === 'dropFolderEntry'
    if (isOfSeveral && trees.replica.isStoreReadable) {
      // These steps depend on several objects at once, and the feed may so far have shown only half of a change.
      const planned = trees.remote.get(path)?.version
      await mirror.catchUp(signal)
      if (nextStep(trees, path)?.do !== step.do || trees.remote.get(path)?.version !== planned) return
    }

    switch (step.do) {
      case 'hashLocal':
        return transfers.hashLocal(path, step.local, signal)
      case 'hashRemote':
        return transfers.hashRemote(path, step, signal)
      case 'noteEdit':
        return transfers.noteEdit(path, step, signal)
      case 'notePrivacy':
        return transfers.noteEdit(step.from, step.note, signal)
      case 'noteDeletion':
        changes.expect(path, trees.local.get(path))
        return noteDeletion(trees, path)
      case 'dropFolderEntry':
        return noteDeletion(trees, path)
      case 'noteRename':
        changes.expect(step.from, undefined)
        changes.expect(path, trees.local.get(path))
        modes.beforeRename(step.from, path)
        for (const folder of ancestorsOf(path)) modes.settle(folder)
        return noteRename(trees, step.from, path, step.synced, step.remote)
      case 'abandonEdit':
        return startOverAt(this.context, path)
      case 'setRemoteAside':
        return this.#setRemoteAside(path, step.remote, signal)
      case 'download':
        if (await transfers.download(path, step, signal)) tally.downloaded++
        return
      case 'adopt': {
        const { local, remote, executable } = step
        const adopted = changes.setMetadata(path, local, { mtimeMs: remote.mtimeMs, executable })
        return trees.downloaded(path, adopted, remote, executable)
      }
      case 'makeFolder':
        trees.agree(path, changes.makeFolder(path), step.remote)
        tally.downloaded++
        return
      case 'removeLocal':
        if (step.local.kind === 'folder') return changes.removeFolder(path, step.local)
        await changes.removeFile(path, step.local)
        tally.deletedHere++
        return
      case 'moveLocal':
        await changes.move(step.from, path, step.synced, step.remote)
        tally.renamed++
        return
      case 'setLocalAside':
        return changes.setAside(path)
      case 'setPrivacy':
        changes.expect(path, step.local)
        return modes.settle(path)
    }
  }

  #leaveOutLink(path: string, { version }: Remote, reason: string): void {
    const { trees } = this.context
    if (trees.local.get(path))
      throw new Error(`the others have a link of this name, and ${reason}; rename or delete this one`)
    // The link has replaced what was synced here, so that file's absence is no deletion if the file ever comes back.
    trees.setSynced(path, undefined)
    trees.refusedLinks.add(path, version, reason)
  }

  async #setRemoteAside(path: string, { edit, version }: Remote, signal: AbortSignal): Promise<void> {
    const { store, mirror, trees } = this.context
    const copy = trees.copies.pathOf(path, edit)
    const [from, to] = [mirror.objectNameOf(path), mirror.objectNameOf(copy)]
    const target = trees.replica.stored.get(copy)
    const attributes = attributesOf(to, trees.copies.editOf(path, edit, target), target)
    const options = { ifLatest: version, signal }
    try {
      if (trees.copies.isKnown(path, edit)) await store.remove(from, options)
      else await store.move(from, to, { ...options, ifTargetLatest: target?.version ?? 0, attributes })
    } finally {
      for (const each of [copy, path]) await mirror.lookUp(each, signal).catch(ignore)
    }
  }
}
