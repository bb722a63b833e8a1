import { lstatSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { posix } from 'node:path'
import { defined } from '../../../protocol/support/defined.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { sleep } from '../../../protocol/support/waiting.ts'
import type { Direction } from '../../../protocol/wire/messages.ts'
import { MIN_RESUMABLE_BYTES, offerOf, type PartialFile } from '../../os/partial-file.ts'
import { flushData } from '../../os/write-all.ts'
import { expectUnheld, mayBeHeld } from '../../platform/held-files.ts'
import { attempt, StaleError, unlessStale } from '../errors.ts'
import { COPYING_BYTES, LARGE_FILE_BYTES, MAX_COPYING_WAITS, QUIET_MS } from '../limits.ts'
import { linkWriterOf, promoteToDraft, type WriteContent, writeDraft, writerOf } from '../local/drafts.ts'
import type { Metadata } from '../local/file-metadata.ts'
import type { LocalChanges, LocalContext } from '../local/local-changes.ts'
import { localOf } from '../local/local-entries.ts'
import { type HashedFile, LocalReader, readAll } from '../local/local-reader.ts'
import type { Partials } from '../local/partials.ts'
import { type Local, looksSame, type Remote } from '../plan/entries.ts'
import type { Step } from '../plan/steps.ts'
import { noteEdit } from '../plan/user-changes.ts'
import type { Mirror } from '../remote/mirror.ts'
import { blockDigestOf, type Digest, type Span } from '../state/blocks.ts'
import type { ContentSources } from './content-sources.ts'
import type { DirectionProgress } from './progress.ts'

type StepOf<Name> = Extract<Step, { do: Name }>

export interface StepContext extends LocalContext {
  changes: LocalChanges
  partials: Partials
  mirror: Mirror
  sources: ContentSources
  progress: Record<Direction, DirectionProgress>
}

/** One download, and what this disk has that may spare a part of it. */
interface Fetch {
  path: string
  remote: Remote
  signal: AbortSignal
  like?: string
  old?: LocalReader
  partial?: PartialFile
}

/** The steps that read a file, or fetch one. */
export class Transfers {
  constructor(private readonly context: StepContext) {}

  async hashLocal(path: string, local: Local, signal: AbortSignal): Promise<void> {
    const { scanner } = this.context
    scanner.confirm(path)
    this.#noteHash(path, await readAll(scanner.diskPath(path), local, this.context, signal))
  }

  async hashRemote(
    path: string,
    { remote, like = path }: StepOf<'hashRemote'>,
    signal: AbortSignal,
  ): Promise<void> {
    const { hash } = await this.#withContent(like, (old) =>
      this.#get({ path, remote, signal, old }, blockDigestOf),
    )
    this.context.mirror.noteHash(path, remote.version, hash)
  }

  async noteEdit(path: string, step: StepOf<'noteEdit'>, signal: AbortSignal): Promise<void> {
    const { trees, scanner, changes, modes, queue, isAdded } = this.context
    changes.expectOrGrown(path, step.local)
    // A file that is being copied in may cause no event until the copy ends, and so only seem to have come to rest.
    const isCopying = defined(trees.local.get(path)).size - step.local.size > COPYING_BYTES
    if (isCopying && isAdded && (queue.failures.get(path)?.count ?? 0) < MAX_COPYING_WAITS)
      throw new StaleError()
    modes.settleWayTo(path)
    // Before the reading, during which the file may leave the tree, and its mode with it.
    const privacy = trees.privacy.countsOf(path, step.local.kind)
    const content = new LocalReader(
      scanner.diskPath(path),
      defined(trees.local.get(path)),
      this.context,
      true,
    )
    const [hashed] = await Promise.all([content.hash(signal), content.flush()]).finally(() => content.close())
    noteEdit(trees, path, hashed.local, step.executable, privacy)
    this.#noteHash(path, hashed)
  }

  /** Gives false if the file turns out to have that content already. */
  async download(path: string, step: StepOf<'download'>, signal: AbortSignal): Promise<boolean> {
    const { trees, mirror, guard, root, changes, modes, partials, clock, random } = this.context
    const { remote, executable, isConflict } = step
    const { kind, version, bodyId, mtimeMs, size, edit } = remote
    // Read before any await, so that it is the entry for which the step was planned.
    const local = trees.local.get(path)
    const { like } = step
    if (like !== undefined && like !== path && bodyId && trees.remote.get(like)?.bodyId === bodyId) {
      // The feed shows a rename's new name first. If the old name is gone, sync renames the file and fetches nothing.
      if (trees.replica.isStoreReadable) await mirror.lookUp(like, signal)
      if (!trees.remote.get(like)) return false
    }
    if (size > LARGE_FILE_BYTES) await partials.makeRoom(path, size)
    changes.expect(path, local)
    if (local?.kind === 'file') this.#expectUnheld(path)
    const mode = modes.modeOfDownload(path, step)

    const draft = root.newDraft(random)
    const digest = await this.#withContent(step.like, (old) =>
      this.#fetchInto(draft, { path, remote, signal, like, old }, { mtimeMs, executable, mode }, local),
    )
    const { hash } = digest
    mirror.noteHash(path, version, hash)
    if (hash === local?.hash && kind === local.kind) {
      // The content is the same, so the file stays for whoever has it open. The next step sets its metadata.
      await rm(draft)
      return false
    }
    // The deletion guard decides within moments. Waiting for it spares throwing the draft away.
    while ((guard.heldUntilMs ?? -Infinity) + QUIET_MS > clock.elapsed() && !signal.aborted)
      await sleep(clock, QUIET_MS)
    const displaces = isConflict ? undefined : local?.hash
    const [places, drafted] = [{ kind, hash, version, bodyId, edit }, localOf(lstatSync(draft), draft)]
    const aside = isConflict ? changes.planAside(path) : undefined
    await changes.journal(draft, { path, displaces, places, drafted, aside }, () => {
      if (!trees.replica.isStillWanted(path, remote)) throw new StaleError('another edit has overtaken it')
      trees.downloaded(path, changes.place(draft, path, local, hash, aside), remote, executable)
      this.#keepBlocks(path, digest)
    })
    return true
  }

  /** A download for a file that another program holds would only be thrown away, at every retry. */
  #expectUnheld(path: string): void {
    const { scanner, queue, system } = this.context
    expectUnheld(scanner.diskPath(path), mayBeHeld(queue.failures.get(path)?.error, system), system)
  }

  /** By the trees, since the folder may have yet to arrive. */
  #isFolder(path: string): boolean {
    const { local, remote } = this.context.trees
    const kind = (remote.get(path) ?? local.get(path))?.kind
    return path === '.' || kind === 'folder' || remote.hasChildren(path)
  }

  /** A larger file is first written as a partial file, which outlasts a failure. `local` is what it is to replace. */
  #fetchInto(draft: string, fetch: Fetch, metadata: Metadata, local: Local | undefined): Promise<Digest> {
    const { path, remote } = fetch
    if (remote.kind === 'link') {
      const leadsToFolder = (target: string) => this.#isFolder(posix.join(path, '..', target, '.'))
      return this.#fetch(fetch, linkWriterOf(draft, leadsToFolder, this.context.system))
    }
    if (remote.size < MIN_RESUMABLE_BYTES)
      return writeDraft(draft, remote, metadata, (write) => this.#fetch(fetch, write))
    return this.context.partials.use(path, async (partial) => {
      const digest = await this.#fetch({ ...fetch, partial }, writerOf(partial, remote))
      // A kill or a local edit costs a draft but not a partial file, so the slow flush and the check come first.
      await flushData(partial.descriptor)
      this.context.changes.expect(path, local)
      await promoteToDraft(partial, draft, metadata)
      return digest
    })
  }

  async #fetch(fetch: Fetch, write: WriteContent): Promise<Digest> {
    const { trees, sources, progress } = this.context
    const { path, remote, like, signal } = fetch
    // The store checks such a content as that of a partial file. A small one costs less to fetch from there.
    const needsCheck = sources.isUnvouched(remote) && trees.replica.isStoreReadable
    if (sources.canGive(path, remote) && (fetch.partial || !needsCheck)) {
      const partial = fetch.partial?.size ? fetch.partial : undefined
      const digest = await unlessStale(
        progress.download.track(path, remote.size, (onProgress) =>
          sources.fetch({ path, remote, like, partial, signal, onProgress }, write),
        ),
      )
      if (digest && !needsCheck) return digest
    }
    if (remote.edit.version === undefined || !trees.replica.isStoreReadable)
      throw new StaleError('no colleague that is in reach has given its content')
    return this.#fetchFromStore(fetch, write)
  }

  async #fetchFromStore(fetch: Fetch, write: WriteContent): Promise<Digest> {
    const { trees } = this.context
    const { path, remote, old } = fetch
    const { change, version, size } = remote
    const synced = trees.synced.get(path)
    // Versions count anew after a rename, so an old `change` attribute can seem to fit. The hashes tell.
    const isNext = synced?.version === version - 1 && synced.hash === change?.from
    if (old && change && isNext && change.from === trees.local.get(path)?.hash) {
      const { offset, length } = change
      const spliced = async function* (middle: AsyncIterable<Uint8Array>) {
        yield* old.range({ offset: 0, length: offset }, true)
        yield* middle
        yield* old.range({ offset: offset + length, length: size - offset - length }, true)
      }
      const splicing = this.#get(fetch, (middle) => write(spliced(middle)), { offset, length })
      const digest = await unlessStale(splicing)
      if (digest?.hash === change.to) return digest
    }
    return this.#get(fetch, write)
  }

  /** Stripes that the partial or the old file has too are not fetched. */
  #get({ path, remote, signal, old, partial }: Fetch, consume: WriteContent, span?: Span): Promise<Digest> {
    const { store, mirror, progress } = this.context
    const options = {
      ...span,
      version: remote.version,
      reuse: offerOf(partial?.size ? partial : undefined, old),
      signal,
    }
    return progress.download.track(path, span?.length ?? remote.size, async (onProgress) =>
      consume(await store.get(mirror.objectNameOf(path), { ...options, onProgress })),
    )
  }

  /** Lends the local content at `path`. If there is none that can be read, the download fetches all of it. */
  async #withContent<T>(path: string | undefined, use: (content?: LocalReader) => Promise<T>): Promise<T> {
    const { trees, scanner } = this.context
    const local = trees.local.get(path ?? '')
    const isReadable = path !== undefined && local && !local.blocked
    const content = isReadable
      ? attempt(() => new LocalReader(scanner.diskPath(path), local, this.context))
      : undefined
    return use(content).finally(() => content?.close())
  }

  #noteHash(path: string, { local, digest }: HashedFile): void {
    const { trees } = this.context
    const now = trees.local.get(path)
    if (now && looksSame(now, local))
      trees.setLocal(path, extended(now, { hash: local.hash, unsure: local.unsure }))
    this.#keepBlocks(path, digest)
  }

  #keepBlocks(path: string, digest: Digest): void {
    const { trees, ledger } = this.context
    const synced = trees.synced.get(path)
    const isWanted = synced?.hash === digest.hash && synced.size > LARGE_FILE_BYTES
    if (isWanted && ledger.get('blocks', path)?.hash !== digest.hash) ledger.set('blocks', path, digest)
  }
}
