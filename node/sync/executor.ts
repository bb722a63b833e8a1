import { randomBytes } from 'node:crypto'
import { lstatSync } from 'node:fs'
import { rm, statfs } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Download, Store } from '../../protocol/api.ts'
import { NotFoundError, VersionConflictError } from '../../protocol/errors.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import type { Tally } from './api.ts'
import { attributesOf, remoteOf } from './attributes.ts'
import { Content, hashed } from './content.ts'
import { Disk, type DiskInit } from './disk.ts'
import { hashOf, writeDraft } from './drafts.ts'
import { type Local, looksSame, type Remote, type Sent } from './entries.ts'
import { LARGE_FILE_BYTES, QUIET_MS } from './limits.ts'
import type { Mirror } from './mirror.ts'
import { conflictPath } from './names.ts'
import { plan, type Step } from './planner.ts'
import { findSent } from './trace.ts'

export type Action = Exclude<Step, { do: 'wait' | 'skip' | 'record' }>
type StepOf<Name> = Extract<Step, { do: Name }>

export interface ExecutorInit extends Omit<DiskInit, 'conflictPath'> {
  store: Store
  prefix: string
  mirror: Mirror
}

/** Carries out the planner's steps, and writes what came of them into the trees. */
export class Executor {
  readonly disk: Disk
  readonly tally: Tally = { uploaded: 0, downloaded: 0, renamed: 0, deletedHere: 0, deletedInStore: 0 }
  doneBytes = 0

  constructor(private readonly init: ExecutorInit) {
    this.disk = new Disk({ ...init, conflictPath: (path) => this.#conflictPath(path, this.#author) })
  }

  get #author(): string {
    return this.init.ledger.get('texts', 'author') ?? ''
  }

  async run(path: string, step: Action): Promise<void> {
    try {
      await this.#run(path, step)
    } catch (error) {
      if (error instanceof VersionConflictError || error instanceof NotFoundError) {
        await this.init.mirror.recheck('from' in step ? step.from : path, this.init.signal).catch(ignore)
      }
      throw error
    }
  }

  async #run(path: string, step: Action): Promise<void> {
    const { trees, mirror, scanner, signal } = this.init
    const { disk, tally } = this
    if (step.do === 'setRemoteAside' || step.do === 'setLocalAside' || step.do === 'removeFolderObject') {
      // These rest on several objects being there at once, and the feed may have shown only half of a change.
      await mirror.catchUp(signal)
      if (plan(trees, path)?.do !== step.do) return
    }

    switch (step.do) {
      case 'hashLocal':
        scanner.confirm(path)
        return this.#noteHash(path, await hashed(scanner.diskPath(path), step.local, signal))
      case 'hashRemote':
        return this.#fetch(path, step.remote, path, async (chunks) => {
          mirror.learn(path, step.remote.version, { ...step.remote, hash: await hashOf(chunks) })
        })
      case 'trace':
        return this.#trace(path, step.sent)
      case 'upload':
        return this.#upload(path, step)
      case 'removeRemote':
        disk.expect(path, trees.local.get(path))
        await this.#removeRemote(path, step.remote)
        tally.deletedInStore++
        return
      case 'removeFolderObject':
        return this.#removeRemote(path, step.remote)
      case 'moveRemote': {
        disk.expect(step.from, undefined)
        disk.expect(path, trees.local.get(path))
        trees.setSent(path, { local: step.synced, origin: { path: step.from, version: step.remote.version } })
        const moved = await this.#moveRemote(step.from, path, step.remote)
        trees.setSynced(step.from, undefined)
        trees.agree(path, step.synced, moved)
        tally.renamed++
        return
      }
      case 'setRemoteAside':
        await this.#moveRemote(path, this.#conflictPath(path, step.author), step.remote)
        return
      case 'download':
        return this.#download(path, step)
      case 'adopt': {
        const { local, remote, executable } = step
        const adopted = disk.setMetadata(path, local, { mtimeMs: remote.mtimeMs, executable })
        return trees.downloaded(path, adopted, remote, executable)
      }
      case 'makeFolder':
        trees.agree(path, disk.makeFolder(path), step.remote)
        tally.downloaded++
        return
      case 'removeLocal':
        if (step.local.kind === 'folder') disk.removeFolder(path, step.local)
        else {
          await disk.removeFile(path, step.local)
          tally.deletedHere++
        }
        return
      case 'moveLocal':
        await disk.move(step.from, path, step.synced)
        tally.renamed++
        return
      case 'setLocalAside':
        return disk.setAside(path)
    }
  }

  async #upload(path: string, { local, ifVersion, executable }: StepOf<'upload'>): Promise<void> {
    const { store, trees, mirror, scanner, ledger, signal } = this.init
    this.disk.expect(path, local)
    const token = randomBytes(9).toString('base64url')
    const attributes = attributesOf(local, { executable, author: this.#author, token })
    const content = new Content(scanner.diskPath(path), local)
    let sent = local
    // The store commits only after the content has ended, so a restart finds this note of it.
    const noteSent = (read: Local) => {
      sent = read
      trees.setSent(path, { local: read, origin: { token } })
      return ledger.save()
    }
    try {
      const [{ version, size }] = await Promise.all([
        store.put(mirror.nameOf(path), () => this.#counted(content.chunks(noteSent)), {
          ifVersion,
          attributes,
          signal,
        }),
        content.flush(),
      ])
      const remote = remoteOf({ version, size, attributes, modified: new Date().toISOString() })
      mirror.learn(path, version, { ...remote, hash: sent.hash })
      trees.uploaded(path, sent, remote)
      this.#noteHash(path, sent)
      this.tally.uploaded++
    } finally {
      await content.close()
    }
  }

  /** Looks in the object's history for a write whose outcome this member never heard. */
  async #trace(path: string, sent: Sent): Promise<void> {
    const { store, trees, mirror, signal } = this.init
    const tracedAt = trees.remote.get(path)?.version ?? 0
    const since = trees.synced.get(path)?.version ?? 0
    const { canWrite } = await store.status({ signal })
    const found = await findSent(store, (each) => mirror.nameOf(each), { path, sent, since, signal })
    // With too few peers to settle it, the write may yet take effect.
    if (!found)
      return trees.setSent(path, canWrite && !trees.local.get(path) ? undefined : { ...sent, tracedAt })
    mirror.learn(path, found.version, remoteOf(found))
    await mirror.catchUp(signal)
    trees.uploaded(path, sent.local, remoteOf(found))
  }

  async #removeRemote(path: string, remote: Remote): Promise<void> {
    const { store, trees, mirror, signal } = this.init
    trees.beforeRemoteRemoval(path)
    await this.init.ledger.save()
    const { version } = await store.remove(mirror.nameOf(path), { ifVersion: remote.version, signal })
    mirror.learn(path, version, undefined)
    trees.setSynced(path, undefined)
  }

  async #moveRemote(from: string, to: string, remote: Remote): Promise<Remote> {
    const { store, trees, mirror, signal } = this.init
    trees.beforeRemoteRemoval(from)
    await this.init.ledger.save()
    const ifVersion = remote.version
    const { version } = await store.move(mirror.nameOf(from), mirror.nameOf(to), { ifVersion, signal })
    const moved = { ...remote, version }
    mirror.learn(from, ifVersion + 1, undefined)
    mirror.learn(to, version, moved)
    return moved
  }

  async #download(path: string, step: StepOf<'download'>): Promise<void> {
    const { trees, scanner, root, guard, signal } = this.init
    const { disk } = this
    const { remote, executable, isConflict } = step
    const local = trees.local.get(path)
    if (remote.size > LARGE_FILE_BYTES) {
      const space = await statfs(root.directory).catch(ignore)
      if (space?.blocks && space.bavail * space.bsize < remote.size)
        throw new Error('no space left on device')
    }
    disk.expect(path, local)
    const mode = local?.kind === 'file' ? lstatSync(scanner.diskPath(path)).mode : undefined

    await this.#fetch(path, remote, step.like, async (chunks) => {
      const { kind, version, bodyId, mtimeMs } = remote
      const draft = disk.newDraft()
      const hash = await writeDraft(draft, remote, this.#counted(chunks), {
        mtimeMs,
        executable,
        mode,
      }).catch(async (error) => {
        await rm(draft, { force: true })
        throw error
      })
      if (hash === local?.hash && kind === local.kind) {
        // The file stays, with whoever has it open, and takes on the metadata.
        this.init.mirror.learn(path, version, { ...remote, hash })
        return rm(draft)
      }
      // The guard makes up its mind within moments, and the draft need not be thrown away meanwhile.
      while ((guard.heldUntilMs ?? 0) + QUIET_MS > performance.now() && !signal.aborted) await sleep(QUIET_MS)
      const displaces = isConflict ? undefined : local?.hash
      await disk.journal(draft, { path, displaces, places: { kind, hash, version, bodyId } }, () => {
        trees.downloaded(path, disk.place(draft, path, local, hash, isConflict), remote, executable)
      })
      this.tally.downloaded++
    })
  }

  /** Reads that version of the object. Stripes that the local file at `like` has too are not fetched. */
  async #fetch(
    path: string,
    { version }: Remote,
    like: string | undefined,
    use: (chunks: Download) => Promise<void>,
  ): Promise<void> {
    const { store, mirror, signal } = this.init
    const old = like === undefined ? undefined : this.#openIfPossible(like)
    try {
      const reuse =
        old && ((offset: number, length: number) => old.read(offset, length).catch(() => undefined))
      await use(await store.get(mirror.nameOf(path), { version, reuse, signal }))
    } finally {
      await old?.close()
    }
  }

  #openIfPossible(path: string): Content | undefined {
    const { trees, scanner } = this.init
    const local = trees.local.get(path)
    try {
      return local && !local.blocked ? new Content(scanner.diskPath(path), local) : undefined
    } catch {
      return undefined
    }
  }

  #noteHash(path: string, read: Local): void {
    const now = this.init.trees.local.get(path)
    if (now && looksSame(now, read))
      this.init.trees.setLocal(path, { ...now, hash: read.hash, unsure: read.unsure })
  }

  #conflictPath(path: string, author: string): string {
    const { trees, prefix } = this.init
    const version = trees.remote.get(path)?.version ?? 0
    return conflictPath(path, { author, version, prefix }, (each) => trees.isTaken(each))
  }

  async *#counted(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      this.doneBytes += chunk.length
      yield chunk
    }
  }
}
