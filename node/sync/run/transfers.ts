import { randomBytes } from 'node:crypto'
import { lstatSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Store } from '../../../protocol/api.ts'
import { extended } from '../../../protocol/support/extended.ts'
import type { Direction } from '../../../protocol/traffic/costs.ts'
import { type LocalBytes, MIN_RESUMABLE_BYTES, offerOf } from '../../os/partial-file.ts'
import { flushData } from '../../os/write-all.ts'
import { StaleError } from '../errors.ts'
import { LARGE_FILE_BYTES, QUIET_MS } from '../limits.ts'
import { type Metadata, promoteToDraft, type WriteContent, writeDraft, writerOf } from '../local/drafts.ts'
import type { DiskInit, LocalChanges } from '../local/local-changes.ts'
import { type HashedFile, LocalReader, readAll } from '../local/local-reader.ts'
import type { Partials } from '../local/partials.ts'
import { localOf } from '../local/scanner.ts'
import { attributesOf, remoteOf } from '../plan/attributes.ts'
import { type Local, looksSame, type Remote } from '../plan/entries.ts'
import type { Step } from '../plan/planner.ts'
import type { Mirror } from '../remote/mirror.ts'
import { blocksIn, changedSpan, type Digest, digestOf, Hasher, type Span } from '../state/blocks.ts'
import type { DirectionProgress } from './progress.ts'

type StepOf<Name> = Extract<Step, { do: Name }>

export interface TransfersInit extends Omit<DiskInit, 'conflictPath'> {
  store: Store
  mirror: Mirror
  progress: Record<Direction, DirectionProgress>
}

/** One download, and what this disk has that may spare a part of it. */
interface Fetch {
  path: string
  remote: Remote
  signal: AbortSignal
  old?: LocalReader
  partial?: LocalBytes
}

/**
 * The steps that read or move content. The store finds changed stripes by itself, but reads an object's whole
 * hash tree for it. So an edit of a large file is a patch of the span that changed, which tells others its place.
 */
export class Transfers {
  constructor(
    private readonly init: TransfersInit,
    private readonly changes: LocalChanges,
    private readonly partials: Partials,
  ) {}

  async hashLocal(path: string, local: Local, signal: AbortSignal): Promise<void> {
    const { scanner } = this.init
    scanner.confirm(path)
    this.#noteReading(path, await readAll(scanner.diskPath(path), local, signal))
  }

  async hashRemote(path: string, remote: Remote, signal: AbortSignal): Promise<void> {
    const { hash } = await this.#withContent(path, (old) =>
      this.#get({ path, remote, signal, old }, digestOf),
    )
    this.init.mirror.learn(path, remote.version, { ...remote, hash })
  }

  async upload(path: string, step: StepOf<'upload'>, author: string, signal: AbortSignal): Promise<void> {
    const { store, trees, mirror, scanner, ledger, progress } = this.init
    const { local, ifVersion, executable } = step
    this.changes.expect(path, local)
    const token = randomBytes(9).toString('base64url')
    const content = new LocalReader(scanner.diskPath(path), local)
    let sent: HashedFile | undefined
    // The store commits only after the content has ended, so a restart finds this note of it.
    const noteSent = (reading: HashedFile) => {
      sent = reading
      trees.setSent(path, { local: reading.local, origin: { token } })
      return ledger.save()
    }
    const write = async () => {
      const edit = await this.#findEdit(path, local, signal)
      const change = edit && { ...edit.span, from: edit.before.hash, to: edit.reading.digest.hash }
      const attributes = attributesOf(local, { executable, author, token, ifVersion, change })
      const name = mirror.objectNameOf(path)
      const sentBytes = edit?.span.length ?? local.size
      const { version, size } = await progress.upload.track(path, sentBytes, (onProgress) => {
        const options = { ifVersion, attributes, size: sentBytes, signal, onProgress }
        return edit
          ? store.patch(name, () => spanOf(content, edit, noteSent), { ...options, offset: edit.span.offset })
          : store.put(name, () => content.chunks(noteSent), options)
      })
      return remoteOf({ version, size, attributes, modified: new Date().toISOString() })
    }
    const [remote] = await Promise.all([write(), content.flush()]).finally(() => content.close())
    if (!sent) throw new Error('the store took a write without reading it')
    mirror.learn(path, remote.version, extended(remote, { hash: sent.local.hash }))
    trees.uploaded(path, sent.local, remote)
    this.#noteReading(path, sent)
  }

  /** Gives false if the file turns out to have that content already. */
  async download(path: string, step: StepOf<'download'>, signal: AbortSignal): Promise<boolean> {
    const { trees, scanner, mirror, guard } = this.init
    const { remote, executable, isConflict } = step
    const { kind, version, bodyId, mtimeMs, size } = remote
    // Before any wait, so that it is what the step was planned for.
    const local = trees.local.get(path)
    if (step.like !== undefined && step.like !== path && trees.remote.get(step.like)?.bodyId === bodyId) {
      // A rename shows under its new name first. Once the old one is gone, the file can move too.
      await mirror.lookUp(step.like, signal)
      if (!trees.remote.get(step.like)) return false
    }
    if (size > LARGE_FILE_BYTES) await this.partials.makeRoom(path, size)
    this.changes.expect(path, local)
    const mode = local?.kind === 'file' ? lstatSync(scanner.diskPath(path)).mode : undefined

    const draft = this.changes.newDraft()
    const digest = await this.#withContent(step.like, (old) =>
      this.#fetchInto(draft, { path, remote, signal, old }, { mtimeMs, executable, mode }, local),
    )
    const { hash } = digest
    if (hash === local?.hash && kind === local.kind) {
      // The file stays, with whoever has it open, and takes on the metadata.
      mirror.learn(path, version, { ...remote, hash })
      await rm(draft)
      return false
    }
    // The guard makes up its mind within moments, and the draft need not be thrown away meanwhile.
    while ((guard.heldUntilMs ?? 0) + QUIET_MS > performance.now() && !signal.aborted) await sleep(QUIET_MS)
    const displaces = isConflict ? undefined : local?.hash
    const intent = {
      path,
      displaces,
      places: { kind, hash, version, bodyId },
      drafted: localOf(lstatSync(draft)),
    }
    await this.changes.journal(draft, intent, () => {
      trees.downloaded(path, this.changes.place(draft, path, local, hash, isConflict), remote, executable)
      this.#keepBlocks(path, digest)
    })
    return true
  }

  /** Where a large file differs from the version that it is about to replace. */
  async #findEdit(path: string, local: Local, signal: AbortSignal) {
    const { trees, ledger, scanner } = this.init
    const synced = trees.synced.get(path)
    if (!synced || local.size < synced.size || !trees.isStoreUnchanged(path)) return undefined
    const before = ledger.get('blocks', path)
    if (!before || before.hash !== synced.hash) return undefined
    const reading = await readAll(scanner.diskPath(path), local, signal)
    return { before, reading, span: changedSpan(before, reading.digest, local.size) }
  }

  /** A file of some size goes by way of a partial one, which outlasts a failure. `local` is what it is to replace. */
  #fetchInto(draft: string, fetch: Fetch, metadata: Metadata, local: Local | undefined): Promise<Digest> {
    const { path, remote } = fetch
    if (remote.size < MIN_RESUMABLE_BYTES)
      return writeDraft(draft, remote, metadata, (write) => this.#fetch(fetch, write))
    return this.partials.use(path, async (partial) => {
      const resumed = { ...fetch, partial: partial.size > 0 ? partial : undefined }
      const digest = await this.#fetch(resumed, writerOf(partial, remote))
      // A draft is thrown away after a kill, or if its file was edited meanwhile. So the long flush and that check come first.
      await flushData(partial.descriptor)
      this.changes.expect(path, local)
      await promoteToDraft(partial, draft, metadata)
      return digest
    })
  }

  async #fetch(fetch: Fetch, write: WriteContent): Promise<Digest> {
    const { trees } = this.init
    const { path, remote, old } = fetch
    const { change, version, size } = remote
    const synced = trees.synced.get(path)
    // After a rename, versions count anew, and a patch may inherit a change that seems to be its own.
    const isNext = synced?.version === version - 1 && synced.hash === change?.from
    if (old && change && isNext && change.from === trees.local.get(path)?.hash) {
      const { offset, length } = change
      const spliced = async function* (middle: AsyncIterable<Uint8Array>) {
        yield* old.lend({ offset: 0, length: offset })
        yield* middle
        yield* old.lend({ offset: offset + length, length: size - offset - length })
      }
      const digest = await this.#get(fetch, (middle) => write(spliced(middle)), { offset, length }).catch(
        (error) => {
          if (!(error instanceof StaleError)) throw error
        },
      )
      if (digest?.hash === change.to) return digest
    }
    return this.#get(fetch, write)
  }

  /** Stripes that the partial or the old file has too are not fetched. */
  #get({ path, remote, signal, old, partial }: Fetch, consume: WriteContent, span?: Span): Promise<Digest> {
    const { store, mirror, progress } = this.init
    const options = { ...span, version: remote.version, reuse: offerOf(partial, old), signal }
    return progress.download.track(path, span?.length ?? remote.size, async (onProgress) =>
      consume(await store.get(mirror.objectNameOf(path), { ...options, onProgress })),
    )
  }

  /** Lends the local content at `path`, if there is any that can be read. */
  async #withContent<T>(path: string | undefined, use: (content?: LocalReader) => Promise<T>): Promise<T> {
    const { trees, scanner } = this.init
    const local = path === undefined ? undefined : trees.local.get(path)
    let content: LocalReader | undefined
    try {
      if (path !== undefined && local && !local.blocked)
        content = new LocalReader(scanner.diskPath(path), local)
    } catch {
      // Then all of it is fetched.
    }
    return use(content).finally(() => content?.close())
  }

  #noteReading(path: string, { local, digest }: HashedFile): void {
    const { trees } = this.init
    const now = trees.local.get(path)
    if (now && looksSame(now, local))
      trees.setLocal(path, extended(now, { hash: local.hash, unsure: local.unsure }))
    this.#keepBlocks(path, digest)
  }

  #keepBlocks(path: string, digest: Digest): void {
    const { trees, ledger } = this.init
    const synced = trees.synced.get(path)
    const isWanted = synced?.hash === digest.hash && synced.size > LARGE_FILE_BYTES
    if (isWanted && ledger.get('blocks', path)?.hash !== digest.hash) ledger.set('blocks', path, digest)
  }
}

/** The span's bytes, which must still be those of the reading that found it. */
async function* spanOf(
  content: LocalReader,
  { span, reading }: { span: Span; reading: HashedFile },
  onEnd: (reading: HashedFile) => unknown,
): AsyncGenerator<Uint8Array> {
  const hasher = new Hasher()
  yield* hasher.passing(content.range(span))
  if (Buffer.compare(hasher.digest().blocks, blocksIn(reading.digest, span)) !== 0) throw new StaleError()
  await onEnd(reading)
}
