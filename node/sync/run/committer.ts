import type { Attributes } from '../../../protocol/api.ts'
import { InvalidInputError, NotFoundError, VersionConflictError } from '../../../protocol/errors.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { ignore } from '../../../protocol/support/waiting.ts'
import type { Tally } from '../../api/sync.ts'
import { StaleError } from '../errors.ts'
import { LARGE_FILE_BYTES } from '../limits.ts'
import { type HashedFile, LocalReader } from '../local/local-reader.ts'
import { attributesOf } from '../plan/attributes.ts'
import type { Commit } from '../plan/commit-planner.ts'
import { arrivalOf, mergedEntry } from '../plan/edits.ts'
import type { Entry } from '../plan/entries.ts'
import { blocksIn, changedSpan, type Digest, Hasher, type Span } from '../state/blocks.ts'
import { storedBlocksKey } from '../state/ledger.ts'
import type { StepContext } from './transfers.ts'

type CommitOf<Name> = Extract<Commit, { do: Name }>

/**
 * Writes held edits to the store. An edit's id is in the attributes of its version. So a member that never heard the
 * outcome of a write, or that comes second, finds the edit there and does not write it again.
 */
export class Committer {
  constructor(private readonly context: StepContext & { tally: Tally }) {}

  async run(path: string, step: Commit, signal: AbortSignal): Promise<void> {
    const { ledger, mirror, trees } = this.context
    if (step.do === 'lookUp') {
      await mirror.lookUp(path, signal)
      if ((trees.replica.stored.get(path)?.version ?? 0) >= step.claimed) return
      trees.commits.checked.set(path, Math.max(step.claimed, trees.commits.checked.get(path) ?? 0))
      trees.replica.reconsider(path)
      return
    }
    // After a kill, the member must still know the edit for its own.
    await ledger.save()
    try {
      if (step.do === 'write') await this.#write(path, step, signal)
      else if (step.do === 'move') await this.#move(path, step, signal)
      else await this.#remove(path, step, signal)
    } catch (error) {
      if (error instanceof VersionConflictError || error instanceof NotFoundError) {
        // Another member may have renamed the same object, and only the feed tells where to.
        if (step.do === 'move') await mirror.catchUp(signal).catch(ignore)
        for (const each of step.do === 'move' ? [path, step.from] : [path])
          await mirror.lookUp(each, signal).catch(ignore)
      }
      throw error
    }
  }

  /**
   * A `put` would skip unchanged stripes too, but must read the object's whole hash tree to find them. So sync sends an
   * edit of a large file as a patch, and notes the span for the other members.
   */
  async #write(path: string, { edit, entry, stored, local }: CommitOf<'write'>, signal: AbortSignal) {
    const { store, mirror, scanner, ledger, trees, progress, tally } = this.context
    const name = mirror.objectNameOf(path)
    const digest = this.#digestAt(path, entry)
    const before = entry.size >= (stored?.entry?.size ?? 0) ? this.#digestAt(path, stored?.entry) : undefined
    const span = before && digest && changedSpan(before, digest, entry.size)
    const change = span && { ...span, from: before.hash, to: digest.hash }
    const written = extended(edit, { entry: extended(mergedEntry(edit, entry, stored), { change }) })
    const attributes = attributesOf(name, written, stored)
    const content = new LocalReader(scanner.diskPath(path), local, this.context, true)
    // The store commits only after the content has ended.
    const checkWhole = ({ digest }: HashedFile) => {
      if (entry.kind !== 'folder' && digest.hash !== entry.hash) throw new StaleError()
    }
    const size = span?.length ?? entry.size
    try {
      const result = await progress.upload.track(path, size, (onProgress) => {
        const options = { ifLatest: stored?.version ?? 0, attributes, size, signal, onProgress }
        return span
          ? store.patch(name, () => spanOf(content, span, digest), { ...options, offset: span.offset })
          : store.put(name, () => content.chunks(checkWhole), options)
      })
      this.#learn(path, result, attributes)
    } catch (error) {
      if (error instanceof StaleError) scanner.readAgain(path)
      throw error
    } finally {
      await content.close()
    }
    const isOvertaken = trees.synced.get(path)?.hash !== entry.hash
    if (digest) ledger.set('blocks', storedBlocksKey(path), isOvertaken ? digest : undefined)
    tally.uploaded++
  }

  async #remove(path: string, { edit, stored }: CommitOf<'remove'>, signal: AbortSignal) {
    const { store, mirror, trees, tally } = this.context
    const name = mirror.objectNameOf(path)
    const attributes = attributesOf(name, edit, stored)
    const { version } = await store.remove(name, { ifLatest: stored?.version ?? 0, attributes, signal })
    mirror.learn(path, { version, attributes })
    // A folder that is no longer empty only loses its object.
    if (stored?.entry && !(stored.entry.kind === 'folder' && trees.local.hasChildren(path)))
      tally.deletedInStore++
  }

  async #move(path: string, { edit, stored, from, source }: CommitOf<'move'>, signal: AbortSignal) {
    const { store, mirror, trees, tally } = this.context
    const [oldName, name] = [mirror.objectNameOf(from), mirror.objectNameOf(path)]
    const attributes = attributesOf(name, arrivalOf(edit, source.stored), stored)
    const leavingAttributes = attributesOf(oldName, source.deletion, source.stored)
    const [ifLatest, ifTargetLatest] = [source.stored.version ?? 0, stored?.version ?? 0]
    try {
      const moved = await store.move(oldName, name, {
        ifLatest,
        ifTargetLatest,
        attributes,
        leavingAttributes,
        signal,
      })
      this.#learn(path, moved, attributes, source.stored.entry?.bodyId)
      mirror.learn(from, { version: ifLatest + 1, attributes: leavingAttributes })
      tally.renamed++
    } catch (error) {
      // Both names and three sets of attributes may not fit into one record.
      if (!(error instanceof InvalidInputError)) throw error
      trees.commits.unmovable.add(edit.seen)
    }
  }

  #learn(path: string, result: { version: number; size: number }, attributes: Attributes, bodyId?: string) {
    const modified = new Date(this.context.clock.now()).toISOString()
    this.context.mirror.learn(path, {
      ...result,
      attributes,
      object: { size: result.size, modified, bodyId },
    })
  }

  #digestAt(path: string, entry: Entry | undefined): Digest | undefined {
    if (entry?.kind !== 'file' || entry.size <= LARGE_FILE_BYTES) return undefined
    const digests = [path, storedBlocksKey(path)].map((key) => this.context.ledger.get('blocks', key))
    return digests.find((digest) => digest && digest.hash === entry.hash)
  }
}

/** The span's bytes. It throws `StaleError` if they have changed since the file was hashed. */
async function* spanOf(content: LocalReader, span: Span, digest: Digest): AsyncGenerator<Uint8Array> {
  const hasher = new Hasher()
  yield* hasher.passing(content.range(span))
  if (Buffer.compare(hasher.digest().blocks, blocksIn(digest, span)) !== 0) throw new StaleError()
}
