import { randomBytes } from 'node:crypto'
import { lstatSync } from 'node:fs'
import { rm, statfs } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import type { GetOptions, Store } from '../../protocol/api.ts'
import { extended } from '../../protocol/support/extended.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { attributesOf, remoteOf } from './attributes.ts'
import { blocksIn, changedSpan, type Digest, digestOf, Hasher, type Span } from './blocks.ts'
import { Content, type Reading, readAll } from './content.ts'
import type { Disk, DiskInit } from './disk.ts'
import { type Metadata, writeDraft } from './drafts.ts'
import { type Local, looksSame, type Remote } from './entries.ts'
import { StaleError } from './errors.ts'
import { LARGE_FILE_BYTES, QUIET_MS } from './limits.ts'
import type { Mirror } from './mirror.ts'
import type { Step } from './planner.ts'
import { localOf } from './scanner.ts'

type StepOf<Name> = Extract<Step, { do: Name }>

export interface TransfersInit extends Omit<DiskInit, 'conflictPath'> {
  store: Store
  mirror: Mirror
}

/**
 * The steps that read or move content. The store finds changed stripes by itself, but reads an object's whole
 * hash tree for it. So an edit of a large file is a patch of the span that changed, which tells others its place.
 */
export class Transfers {
  doneBytes = 0

  constructor(
    private readonly init: TransfersInit,
    private readonly disk: Disk,
  ) {}

  async hashLocal(path: string, local: Local): Promise<void> {
    const { scanner, signal } = this.init
    scanner.confirm(path)
    this.#noteReading(path, await readAll(scanner.diskPath(path), local, signal))
  }

  async hashRemote(path: string, remote: Remote): Promise<void> {
    const { hash } = await this.#withContent(path, async (old) =>
      digestOf(await this.#get(path, remote, old)),
    )
    this.init.mirror.learn(path, remote.version, { ...remote, hash })
  }

  async upload(path: string, step: StepOf<'upload'>, author: string): Promise<void> {
    const { store, trees, mirror, scanner, ledger, signal } = this.init
    const { local, ifVersion, executable } = step
    this.disk.expect(path, local)
    const token = randomBytes(9).toString('base64url')
    const content = new Content(scanner.diskPath(path), local)
    let sent: Reading | undefined
    // The store commits only after the content has ended, so a restart finds this note of it.
    const noteSent = (reading: Reading) => {
      sent = reading
      trees.setSent(path, { local: reading.local, origin: { token } })
      return ledger.save()
    }
    const write = async () => {
      const edit = await this.#findEdit(path, local)
      const change = edit && { ...edit.span, from: edit.before.hash, to: edit.reading.digest.hash }
      const attributes = attributesOf(local, { executable, author, token, ifVersion, change })
      const [name, options] = [mirror.nameOf(path), { ifVersion, attributes, signal }]
      const { version, size } = await (edit
        ? store.patch(name, () => this.#counted(spanOf(content, edit, noteSent)), {
            ...options,
            offset: edit.span.offset,
          })
        : store.put(name, () => this.#counted(content.chunks(noteSent)), options))
      return remoteOf({ version, size, attributes, modified: new Date().toISOString() })
    }
    const [remote] = await Promise.all([write(), content.flush()]).finally(() => content.close())
    if (!sent) throw new Error('the store took a write without reading it')
    mirror.learn(path, remote.version, extended(remote, { hash: sent.local.hash }))
    trees.uploaded(path, sent.local, remote)
    this.#noteReading(path, sent)
  }

  /** Gives false if the file turns out to have that content already. */
  async download(path: string, step: StepOf<'download'>): Promise<boolean> {
    const { trees, scanner, mirror, root, guard, signal } = this.init
    const { remote, executable, isConflict } = step
    const { kind, version, bodyId, mtimeMs, size } = remote
    // Before any wait, so that it is what the step was planned for.
    const local = trees.local.get(path)
    if (step.like !== undefined && step.like !== path && trees.remote.get(step.like)?.bodyId === bodyId) {
      // A rename shows under its new name first. Once the old one is gone, the file can move too.
      await mirror.lookUp(step.like, signal)
      if (!trees.remote.get(step.like)) return false
    }
    const space = size > LARGE_FILE_BYTES ? await statfs(root.directory).catch(ignore) : undefined
    if (space?.blocks && space.bavail * space.bsize < size) throw new Error('no space left on device')
    this.disk.expect(path, local)
    const mode = local?.kind === 'file' ? lstatSync(scanner.diskPath(path)).mode : undefined

    const draft = this.disk.newDraft()
    const digest = await this.#withContent(step.like, (old) =>
      this.#fetchInto(draft, path, step, { mtimeMs, executable, mode }, old),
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
    await this.disk.journal(draft, intent, () => {
      trees.downloaded(path, this.disk.place(draft, path, local, hash, isConflict), remote, executable)
      this.#keepBlocks(path, digest)
    })
    return true
  }

  /** Where a large file differs from the version that it is about to replace. */
  async #findEdit(path: string, local: Local) {
    const { trees, ledger, scanner, signal } = this.init
    const synced = trees.synced.get(path)
    if (!synced || local.size < synced.size || !trees.isStoreUnchanged(path)) return undefined
    const before = ledger.get('blocks', path)
    if (!before || before.hash !== synced.hash) return undefined
    const reading = await readAll(scanner.diskPath(path), local, signal)
    return { before, reading, span: changedSpan(before, reading.digest, local.size) }
  }

  async #fetchInto(
    draft: string,
    path: string,
    { remote }: StepOf<'download'>,
    metadata: Metadata,
    old?: Content,
  ) {
    const { trees } = this.init
    const write = async (chunks: AsyncIterable<Uint8Array>) =>
      writeDraft(draft, remote, this.#counted(chunks), metadata).catch(async (error) => {
        await rm(draft, { force: true })
        throw error
      })
    const { change, version, size } = remote
    const synced = trees.synced.get(path)
    // After a rename, versions count anew, and a patch may inherit a change that seems to be its own.
    const isNext = synced?.version === version - 1 && synced.hash === change?.from
    if (old && change && isNext && change.from === trees.local.get(path)?.hash) {
      const { offset, length } = change
      const middle = await this.#get(path, remote, old, { offset, length })
      const spliced = async function* () {
        yield* old.lend({ offset: 0, length: offset })
        yield* middle
        yield* old.lend({ offset: offset + length, length: size - offset - length })
      }
      const digest = await write(spliced()).catch((error) => {
        if (!(error instanceof StaleError)) throw error
      })
      if (digest?.hash === change.to) return digest
      await rm(draft, { force: true })
    }
    return write(await this.#get(path, remote, old))
  }

  /** Stripes that `old` has too are not fetched. */
  #get(path: string, { version }: Remote, old: Content | undefined, span?: Span) {
    const { store, mirror, signal } = this.init
    const reuse: GetOptions['reuse'] =
      old && ((offset, length) => old.read(offset, length).catch(() => undefined))
    return store.get(mirror.nameOf(path), { ...span, version, reuse, signal })
  }

  /** Lends the local content at `path`, if there is any that can be read. */
  async #withContent<T>(path: string | undefined, use: (content?: Content) => Promise<T>): Promise<T> {
    const { trees, scanner } = this.init
    const local = path === undefined ? undefined : trees.local.get(path)
    let content: Content | undefined
    try {
      if (path !== undefined && local && !local.blocked) content = new Content(scanner.diskPath(path), local)
    } catch {
      // Then all of it is fetched.
    }
    return use(content).finally(() => content?.close())
  }

  #noteReading(path: string, { local, digest }: Reading): void {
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

  async *#counted(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      this.doneBytes += chunk.length
      yield chunk
    }
  }
}

/** The span's bytes, which must still be those of the reading that found it. */
async function* spanOf(
  content: Content,
  { span, reading }: { span: Span; reading: Reading },
  onEnd: (reading: Reading) => unknown,
): AsyncGenerator<Uint8Array> {
  const hasher = new Hasher()
  yield* hasher.passing(content.range(span))
  if (Buffer.compare(hasher.digest().blocks, blocksIn(reading.digest, span)) !== 0) throw new StaleError()
  await onEnd(reading)
}
