import type { FeedEntry, Store } from '../../../protocol/api.ts'
import { NotFoundError, TooFewPeersError } from '../../../protocol/errors.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { forEach } from '../../../protocol/support/waiting.ts'
import { unlessGone } from '../errors.ts'
import { STEPS_IN_FLIGHT, UNBOUND_WAIT_MS } from '../limits.ts'
import { remoteOf } from '../plan/attributes.ts'
import type { Remote } from '../plan/entries.ts'
import { childOf } from '../plan/names.ts'
import type { Trees } from '../plan/trees.ts'
import type { Ledger } from '../state/ledger.ts'

/** Keeps the remote tree: from the change feed, and from what this member's own operations find. */
export class Mirror {
  /** Whether the last page left nothing out. */
  isComplete = false
  lastPageSize = 0
  /** Objects whose id the feed has not told yet. Their deletion, which has no name, would go unnoticed. */
  readonly #unbound = new Set<string>()

  constructor(
    private readonly store: Store,
    private readonly prefix: string,
    private readonly ledger: Ledger,
    private readonly trees: Trees,
    private readonly onRemoteChange: (path: string, entry: Remote | undefined) => void,
  ) {}

  load(): void {
    for (const [path, { entry, isBound }] of this.ledger.rows('remote')) {
      if (entry) this.trees.setRemote(path, entry)
      if (entry && !isBound) this.#unbound.add(path)
    }
  }

  objectNameOf(path: string): string {
    return childOf(this.prefix, path)
  }

  /** Takes in one page, waiting up to `waitMs` for there to be news. */
  async pull(waitMs: number, signal: AbortSignal): Promise<boolean> {
    const unbound = [...this.#unbound]
    const cursor = this.ledger.get('texts', 'cursor')
    const page = await this.store.changes({
      cursor,
      waitMs: unbound.length > 0 ? Math.min(waitMs, UNBOUND_WAIT_MS) : waitMs,
      signal,
    })
    for (const entry of page.entries) this.#takeIn(entry)
    if (page.cursor !== cursor) this.ledger.set('texts', 'cursor', page.cursor)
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
    const known = this.ledger.get('remote', path)
    if (known && (version < known.version || (version === known.version && !(entry && known.entry))))
      return false
    const old = this.trees.remote.get(path)
    const merged =
      entry &&
      extended(entry, {
        bodyId: entry.bodyId ?? old?.bodyId,
        hash: entry.hash ?? (version === old?.version ? old.hash : undefined),
      })
    this.ledger.set('remote', path, { version, entry: merged, isBound: known?.isBound })
    if (entry && !known?.isBound) this.#unbound.add(path)
    else this.#unbound.delete(path)
    this.trees.setRemote(path, merged)
    return version !== known?.version
  }

  /**
   * A forced repair can take the store back to before a version that was synced. Then the file here may be
   * the only copy, so it is treated as never synced: it goes up, or becomes a conflict copy.
   */
  async recheck(path: string, signal: AbortSignal): Promise<void> {
    const known = this.ledger.get('remote', path)
    const [name, options] = [this.objectNameOf(path), { strict: true, signal }]
    const [newest] = (await unlessGone(this.store.history(name, options))) ?? []
    if ((newest?.version ?? 0) >= (known?.version ?? 0)) return
    const object = await unlessGone(this.store.stat(name, options))
    this.ledger.set('remote', path, { version: -1, isBound: known?.isBound })
    this.trees.setSynced(path, undefined)
    this.#announce(path, object?.version ?? newest?.version ?? 0, object && remoteOf(object))
  }

  /** Rechecks every object that a listing shows otherwise than the tree has it. */
  async verify(signal: AbortSignal): Promise<void> {
    const unlisted = new Set([...this.trees.remote].map(([path]) => path))
    for await (const { name, version } of this.store.list(this.prefix, { signal })) {
      const path = this.#pathOf(name) ?? ''
      if (version === this.trees.remote.get(path)?.version) unlisted.delete(path)
    }
    await forEach(unlisted, STEPS_IN_FLIGHT, (path) => this.recheck(path, signal))
  }

  /** Asks the store whether the object is gone, ahead of the feed. */
  async lookUp(path: string, signal: AbortSignal): Promise<void> {
    const version = this.trees.remote.get(path)?.version ?? 0
    try {
      await this.store.stat(this.objectNameOf(path), { strict: true, signal })
    } catch (error) {
      if (error instanceof NotFoundError) this.#announce(path, version + 1, undefined)
      else if (!(error instanceof TooFewPeersError)) throw error
    }
  }

  #takeIn({ id, version, object }: FeedEntry): void {
    const known = this.ledger.get('ids', id)
    const path = object ? this.#pathOf(object.name) : known?.path
    if (object && path === undefined) return
    if (!known || version > known.version || path !== known.path) {
      this.ledger.set('ids', id, { version: Math.max(version, known?.version ?? 0), path })
    }
    if (path === undefined) return
    if (known?.path === undefined) {
      this.ledger.set('remote', path, { version: 0, ...this.ledger.get('remote', path), isBound: true })
      this.#unbound.delete(path)
    }
    // A later deletion may have come first, when there was no telling whose it was.
    if (known && known.path === undefined && known.version > version)
      this.#announce(path, known.version, undefined)
    else this.#announce(path, version, object && { bodyId: object.bodyId, ...remoteOf(object) })
  }

  #announce(path: string, version: number, entry: Remote | undefined): void {
    if (this.learn(path, version, entry)) this.onRemoteChange(path, entry)
  }

  #pathOf(name: string): string | undefined {
    if (this.prefix === '') return name
    return name.startsWith(`${this.prefix}/`) ? name.slice(this.prefix.length + 1) : undefined
  }
}
