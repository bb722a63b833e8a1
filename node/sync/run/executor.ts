import { NotFoundError, TooFewPeersError, VersionConflictError } from '../../../protocol/errors.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import type { Tally } from '../../api/sync.ts'
import { explainHeld } from '../../platform/held-files.ts'
import { LinkRefusedError } from '../../platform/links.ts'
import { remoteOf } from '../plan/attributes.ts'
import type { Remote, Sent } from '../plan/entries.ts'
import { nextStep } from '../plan/planner.ts'
import type { Step } from '../plan/steps.ts'
import { findSent } from '../remote/trace.ts'
import { type StepContext, Transfers } from './transfers.ts'

export type Action = Exclude<Step, { do: 'wait' | 'skip' | 'record' }>

/** Carries out the planner's steps, and writes what came of them into the trees. */
export class Executor {
  readonly tally: Tally = { uploaded: 0, downloaded: 0, renamed: 0, deletedHere: 0, deletedInStore: 0 }
  readonly #transfers: Transfers

  constructor(private readonly context: StepContext) {
    this.#transfers = new Transfers(context)
  }

  /** `signal` stops what waits for the store or reads a file. A local change that has begun is finished. */
  async run(path: string, step: Action, signal: AbortSignal): Promise<void> {
    try {
      await this.#run(path, step, signal)
    } catch (error) {
      if (error instanceof VersionConflictError || error instanceof NotFoundError) {
        await this.context.mirror.recheck('from' in step ? step.from : path, signal).catch(ignore)
      }
      if (error instanceof LinkRefusedError && step.do === 'download')
        return this.#leaveOutLink(path, step.remote, error.message)
      const held = explainHeld(error, this.context.system)
      throw held === undefined ? error : Object.assign(new Error(held, { cause: error }), { code: 'EBUSY' })
    }
  }

  async #run(path: string, step: Action, signal: AbortSignal): Promise<void> {
    const { trees, mirror, changes, modes } = this.context
    const [tally, transfers] = [this.tally, this.#transfers]
    if (step.do === 'setRemoteAside' || step.do === 'setLocalAside' || step.do === 'removeFolderObject') {
      // These steps depend on several objects at once, and the feed may so far have shown only half of a change.
      await mirror.catchUp(signal)
      if (nextStep(trees, path)?.do !== step.do) return
    }

    switch (step.do) {
      case 'hashLocal':
        return transfers.hashLocal(path, step.local, signal)
      case 'hashRemote':
        return transfers.hashRemote(path, step.remote, signal)
      case 'trace':
        return this.#trace(path, step.sent, signal)
      case 'upload':
        await transfers.upload(path, step, signal)
        tally.uploaded++
        return
      case 'sendPrivacy':
        return transfers.upload(step.from, step.upload, signal)
      case 'removeRemote':
        changes.expect(path, trees.local.get(path))
        await this.#removeRemote(path, step.remote, signal)
        tally.deletedInStore++
        return
      case 'removeFolderObject':
        return this.#removeRemote(path, step.remote, signal)
      case 'moveRemote': {
        changes.expect(step.from, undefined)
        changes.expect(path, trees.local.get(path))
        modes.beforeRename(step.from, path)
        trees.setSent(path, { local: step.synced, origin: { path: step.from, version: step.remote.version } })
        const moved = await this.#moveRemote(step.from, path, step.remote, signal)
        trees.setPrivacy(path, trees.privacy.notes.get(step.from))
        trees.setSynced(step.from, undefined)
        trees.agree(path, step.synced, moved)
        tally.renamed++
        return
      }
      case 'setRemoteAside':
        await this.#moveRemote(path, changes.conflictPath(path, step.author), step.remote, signal)
        return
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
        await changes.move(step.from, path, step.synced)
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

  /** Looks in the object's history for a write whose outcome this member never heard. */
  async #trace(path: string, sent: Sent, signal: AbortSignal): Promise<void> {
    const { store, trees, mirror } = this.context
    const tracedAt = trees.remote.get(path)?.version ?? 0
    const since = trees.synced.get(path)?.version ?? 0
    const { canWrite } = await store.status({ signal })
    const found = await findSent(store, (each) => mirror.objectNameOf(each), { path, sent, since, signal })
    // With too few peers to settle it, the write may yet take effect.
    if (!found)
      return trees.setSent(path, canWrite && !trees.local.get(path) ? undefined : { ...sent, tracedAt })
    const remote = remoteOf(found)
    mirror.learn(path, found.version, remote)
    await mirror.catchUp(signal)
    // A rename is known only by size and time, which another file may share. So the contents are yet to be compared.
    if ('path' in sent.origin) trees.agree(path, sent.local, { version: 0, bodyId: remote.bodyId })
    else trees.uploaded(path, sent.local, remote)
  }

  async #removeRemote(path: string, remote: Remote, signal: AbortSignal): Promise<void> {
    const { store, trees, mirror } = this.context
    const { version } = await this.#takeOut(path, () =>
      store.remove(mirror.objectNameOf(path), { ifVersion: remote.version, signal }),
    )
    mirror.learn(path, version, undefined)
    trees.setSynced(path, undefined)
  }

  async #moveRemote(from: string, to: string, remote: Remote, signal: AbortSignal): Promise<Remote> {
    const { store, mirror } = this.context
    const ifVersion = remote.version
    const { version } = await this.#takeOut(from, () =>
      store.move(mirror.objectNameOf(from), mirror.objectNameOf(to), { ifVersion, signal }),
    )
    const moved = { ...remote, version }
    mirror.learn(from, ifVersion + 1, undefined)
    mirror.learn(to, version, moved)
    return moved
  }

  /** Notes beforehand that the object may leave the store, and takes that back if the write is refused. */
  async #takeOut<T>(path: string, write: () => Promise<T>): Promise<T> {
    const { trees, ledger } = this.context
    const undo = trees.beforeRemoteRemoval(path)
    await ledger.save()
    return write().catch((error) => {
      if (error instanceof TooFewPeersError || error instanceof VersionConflictError) undo()
      throw error
    })
  }
}
