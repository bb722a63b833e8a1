import type { FeedEntry } from '../../../protocol/api.ts'
import { NotFoundError, TooFewPeersError } from '../../../protocol/errors.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { forEach } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import { unlessGone } from '../errors.ts'
import { PRIVACY_WAIT_MS, QUIET_MS, RENAME_WAIT_MS, STEPS_IN_FLIGHT, UNBOUND_WAIT_MS } from '../limits.ts'
import { remoteOf } from '../plan/attributes.ts'
import type { Remote } from '../plan/entries.ts'
import { ancestorsOf, childOf } from '../plan/names.ts'

/** Keeps the remote tree: from the change feed, and from what this member's own operations find. */
export class Mirror {
  /** Whether the last page left nothing out. */
  isComplete = false
  lastPageSize = 0
  /** Objects whose id the feed has not told yet. The feed gives a deletion by id alone, so sync would miss theirs. */
  readonly #unbound = new Set<string>()

  constructor(private readonly context: FolderContext) {
    for (const [path, { entry, isBound }] of context.ledger.rows('remote')) {
      if (entry) context.trees.setRemote(path, entry)
      if (entry && !isBound) this.#unbound.add(path)
    }
    if (context.ledger.get('numbers', 'knowsPrivacy')) return
    // An earlier release kept none of what objects say of privacy, so the feed has to tell of them all again.
    context.ledger.set('texts', 'cursor', undefined)
    context.ledger.set('numbers', 'knowsPrivacy', 1)
  }

  objectNameOf(path: string): string {
    return childOf(this.context.prefix, path)
  }

  /** Takes in one page, waiting up to `waitMs` for there to be news. */
  async pull(waitMs: number, signal: AbortSignal): Promise<boolean> {
    const { store, ledger } = this.context
    const unbound = [...this.#unbound]
    const cursor = ledger.get('texts', 'cursor')
    const page = await store.changes({
      cursor,
      waitMs: unbound.length > 0 ? Math.min(waitMs, UNBOUND_WAIT_MS) : waitMs,
      signal,
    })
    for (const entry of page.entries) this.#takeIn(entry)
    if (page.cursor !== cursor) ledger.set('texts', 'cursor', page.cursor)
    this.isComplete = page.complete
    this.lastPageSize = page.entries.length
    if (page.complete) {
      // A complete feed has not named these, so they were most likely deleted before the feed got to them.
      for (const path of unbound) if (this.#unbound.has(path)) await this.lookUp(path, signal)
    }
    return page.complete
  }

  /** Resolves once every write that was acknowledged before the call is in the tree. */
  async catchUp(signal: AbortSignal): Promise<void> {
    while (!(await this.pull(0, signal)));
  }

  /** Notes a version, unless a later one is known. Without an entry, it is a deletion. */
  learn(path: string, version: number, entry: Remote | undefined): boolean {
    const { ledger, trees } = this.context
    const known = ledger.get('remote', path)
    if (known && (version < known.version || (version === known.version && !(entry && known.entry))))
      return false
    const old = trees.remote.get(path)
    const merged =
      entry &&
      extended(entry, {
        bodyId: entry.bodyId ?? old?.bodyId,
        hash: entry.hash ?? (version === old?.version ? old.hash : undefined),
      })
    ledger.set('remote', path, { version, entry: merged, isBound: known?.isBound })
    if (entry && !known?.isBound) this.#unbound.add(path)
    else this.#unbound.delete(path)
    trees.setRemote(path, merged)
    return version !== known?.version
  }

  /**
   * A forced repair can take the store back to before a version that was synced. Then the file here may be
   * the only copy, so it is treated as never synced: it goes up, or becomes a conflict copy.
   */
  async recheck(path: string, signal: AbortSignal): Promise<void> {
    const { store, ledger, trees } = this.context
    const known = ledger.get('remote', path)
    const [name, options] = [this.objectNameOf(path), { strict: true, signal }]
    const [newest] = (await unlessGone(store.history(name, options))) ?? []
    if ((newest?.version ?? 0) >= (known?.version ?? 0)) return
    const object = await unlessGone(store.stat(name, options))
    ledger.set('remote', path, { version: -1, isBound: known?.isBound })
    trees.setSynced(path, undefined)
    this.#announce(path, object?.version ?? newest?.version ?? 0, object && remoteOf(object))
  }

  /** Rechecks every object that a listing shows otherwise than the tree has it. */
  async verify(signal: AbortSignal): Promise<void> {
    const { store, prefix, trees } = this.context
    const unlisted = new Set([...trees.remote].map(([path]) => path))
    for await (const { name, version } of store.list(prefix, { signal })) {
      const path = this.#pathOf(name) ?? ''
      if (version === trees.remote.get(path)?.version) unlisted.delete(path)
    }
    await forEach(unlisted, STEPS_IN_FLIGHT, (path) => this.recheck(path, signal))
  }

  /** Asks the store whether the object is gone, ahead of the feed. */
  async lookUp(path: string, signal: AbortSignal): Promise<void> {
    const version = this.context.trees.remote.get(path)?.version ?? 0
    try {
      await this.context.store.stat(this.objectNameOf(path), { strict: true, signal })
    } catch (error) {
      if (error instanceof NotFoundError) this.#announce(path, version + 1, undefined)
      else if (!(error instanceof TooFewPeersError)) throw error
    }
  }

  #takeIn({ id, version, object }: FeedEntry): void {
    const { ledger } = this.context
    const known = ledger.get('ids', id)
    const path = object ? this.#pathOf(object.name) : known?.path
    if (object && path === undefined) return
    if (!known || version > known.version || path !== known.path) {
      ledger.set('ids', id, { version: Math.max(version, known?.version ?? 0), path })
    }
    if (path === undefined) return
    if (known?.path === undefined) {
      ledger.set('remote', path, { version: 0, ...ledger.get('remote', path), isBound: true })
      this.#unbound.delete(path)
    }
    // The feed may have given a later deletion first, when sync could not yet tell which path its id belongs to.
    if (known && known.path === undefined && known.version > version)
      this.#announce(path, known.version, undefined)
    else this.#announce(path, version, object && { bodyId: object.bodyId, ...remoteOf(object) })
  }

  /** Notes another member's change. A path that failed is tried again soon, and half a rename waits for the other. */
  #announce(path: string, version: number, entry: Remote | undefined): void {
    if (!this.learn(path, version, entry)) return
    const { trees, queue, isAdded } = this.context
    const mayBeRename = entry ? (trees.holderOf(entry.bodyId) ?? path) !== path : trees.synced.has(path)
    if (queue.failures.delete(path)) queue.postpone(path, QUIET_MS)
    else if (mayBeRename && isAdded && !queue.isPostponed(path)) queue.postpone(path, RENAME_WAIT_MS)
    // The folder may be half-way through a rename or a deletion, which a write from here would only cross.
    for (const folder of isAdded ? ancestorsOf(path) : [])
      if (trees.privacy.isUnsent(folder, 'folder')) queue.postpone(folder, PRIVACY_WAIT_MS)
  }

  #pathOf(name: string): string | undefined {
    const { prefix } = this.context
    if (prefix === '') return name
    return name.startsWith(`${prefix}/`) ? name.slice(prefix.length + 1) : undefined
  }
}
