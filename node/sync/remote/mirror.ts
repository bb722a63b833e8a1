import type { FeedEntry, HistoryEntry } from '../../../protocol/api.ts'
import { DamagedError, TooFewPeersError } from '../../../protocol/errors.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { forEach } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import { unlessGone } from '../errors.ts'
import { PRIVACY_WAIT_MS, QUIET_MS, RENAME_WAIT_MS, STEPS_IN_FLIGHT, UNBOUND_WAIT_MS } from '../limits.ts'
import { markOf, nameMarkIn, nameMarkOf, type StoredVersion, storedEditOf } from '../plan/attributes.ts'
import type { Edit } from '../plan/edits.ts'
import { ancestorsOf, childOf } from '../plan/names.ts'
import { isSameId, STORE, union } from '../plan/vectors.ts'
import { startOverAt } from '../state/persist-trees.ts'

/** Keeps the store's latest version of each path: from the change feed, and from what this member's own operations find. */
export class Mirror {
  /** Whether the last page left nothing out. */
  isComplete = false
  lastPageSize = 0
  /** Objects whose id the feed has not told yet. The feed gives a deletion by id alone, so sync would miss theirs. */
  readonly #unbound = new Set<string>()

  constructor(private readonly context: FolderContext) {
    const { ledger, trees } = context
    for (const [path, { version, entry, mark, isBound }] of ledger.rows('remote')) {
      const plain = { writer: STORE, count: version, author: entry?.author, seen: { [STORE]: version } }
      const synced = trees.synced.get(path)
      if (entry && synced?.version === version) entry.hash ??= synced.hash
      if (version > 0) trees.replica.setStored(path, { ...(mark ?? plain), entry, version })
      if (entry && !isBound) this.#unbound.add(path)
    }
    if (ledger.get('numbers', 'knowsEdits')) return
    // An earlier release kept none of what objects say of privacy and of edits, so the feed has to tell of them all again.
    ledger.set('texts', 'cursor', undefined)
    ledger.set('numbers', 'knowsEdits', 1)
  }

  objectNameOf(path: string): string {
    return childOf(this.context.prefix, path)
  }

  pathOf(name: string): string | undefined {
    const { prefix } = this.context
    if (prefix === '') return name
    return name.startsWith(`${prefix}/`) ? name.slice(prefix.length + 1) : undefined
  }

  /** Takes in one page, waiting up to `waitMs` for there to be news. */
  async pull(waitMs: number, signal: AbortSignal): Promise<boolean> {
    const { store, ledger, trees } = this.context
    const unbound = [...this.#unbound]
    const cursor = ledger.get('texts', 'cursor')
    // Deletions wait for a complete page, which must not take until the next news.
    const mostMs = this.isComplete ? waitMs : 0
    const page = await store.changes({
      cursor,
      waitMs: unbound.length > 0 ? Math.min(mostMs, UNBOUND_WAIT_MS) : mostMs,
      signal,
    })
    const histories = await this.#historiesFor(page.entries, signal)
    for (const entry of page.entries) this.#takeIn(entry, histories)
    if (page.entries.some(({ id, attributes }) => attributes && ledger.get('ids', id)?.path === undefined))
      for (const path of [...trees.commits.unstored, ...trees.replica.offers.paths]) this.recall(path)
    if (page.cursor !== cursor) ledger.set('texts', 'cursor', page.cursor)
    this.isComplete = page.complete
    this.lastPageSize = page.entries.length
    if (page.complete) {
      // A complete feed has not named these, so they were most likely deleted before the feed got to them.
      for (const path of unbound) if (this.#unbound.has(path)) await this.lookUpIfPossible(path, signal)
    }
    return page.complete
  }

  /** Resolves once every write that was acknowledged before the call is in the tree. */
  async catchUp(signal: AbortSignal): Promise<void> {
    while (!(await this.pull(0, signal)));
  }

  /** Notes a version, unless a later one is known. `history` shows what lies between a plain write and the one known. */
  learn(path: string, stored: StoredVersion, history: HistoryEntry[] = []): boolean {
    const name = this.objectNameOf(path)
    const known = this.context.trees.replica.stored.get(path)
    const { version } = stored
    if (version < (known?.version ?? 0)) return false
    // The same version may come again with more: a body's id, or marks that an earlier release did not keep.
    if (
      version === known?.version &&
      (known.entry ? !stored.object : known.writer !== STORE || !markOf(name, stored))
    )
      return false
    const lastMark = history.flatMap((each) => (each.version < version && markOf(name, each)) || []).at(0)
    const edit = storedEditOf(
      name,
      stored,
      lastMark ? union(lastMark, lastMark.seen, known?.seen) : known?.seen,
    )
    if (edit.entry) {
      edit.entry.bodyId ??= known?.entry?.bodyId
      if (version === known?.version) edit.entry.hash ??= known.entry?.hash
    }
    const held = this.context.trees.replica.held.get(path)
    if (held?.version === version && contradicts(held, edit)) startOverAt(this.context, path)
    this.#set(path, edit)
    return version !== known?.version
  }

  /** Notes what the content of a version has turned out to be. */
  noteHash(path: string, version: number, hash: string): void {
    const known = this.context.trees.replica.stored.get(path)
    if (known?.version !== version || !known.entry || known.entry.hash === hash) return
    this.#set(path, extended(known, { entry: extended(known.entry, { hash }) }))
  }

  /** Call for a path that another member tells of. The feed may have told of its deletion without its name. */
  recall(path: string): void {
    const { ledger, trees } = this.context
    if (trees.replica.stored.has(path)) return
    const deletion = ledger.get('unnamed', nameMarkOf(this.objectNameOf(path)))
    if (deletion) this.learn(path, deletion)
  }

  /**
   * Asks the store for the path's latest version, ahead of the feed. A forced repair can take the store back to before
   * one that was synced. Then the file here may be the only copy, so it is treated as never synced: it goes up, or
   * becomes a conflict copy.
   */
  async lookUp(path: string, signal: AbortSignal): Promise<void> {
    const { held, stored } = this.context.trees.replica
    const claimed = Math.max(stored.get(path)?.version ?? 0, held.get(path)?.seen[STORE] ?? 0)
    const history = await this.#historyOf(path, signal, true)
    const [latest] = history
    if ((latest?.version ?? 0) < claimed) {
      this.#set(path, undefined)
      startOverAt(this.context, path)
    }
    if (latest) this.#announce(path, storedVersionOf(latest), history)
  }

  async lookUpIfPossible(path: string, signal: AbortSignal): Promise<void> {
    await this.lookUp(path, signal).catch((error) => {
      if (!(error instanceof TooFewPeersError)) throw error
    })
  }

  /** Looks up every object that a listing shows otherwise than this member knows it. */
  async verify(signal: AbortSignal): Promise<void> {
    const { store, prefix, trees } = this.context
    const { stored } = trees.replica
    const unlisted = new Set([...stored].flatMap(([path, { entry }]) => (entry ? path : [])))
    for await (const { name, version } of store.list(prefix, { signal })) {
      const path = this.pathOf(name) ?? ''
      if (version === stored.get(path)?.version) unlisted.delete(path)
    }
    await forEach(unlisted, STEPS_IN_FLIGHT, (path) => this.lookUp(path, signal))
  }

  /** A change from another member. A path that failed is tried again soon, and half a rename waits for the other. */
  noteNews(path: string): void {
    const { trees, queue, isAdded } = this.context
    const remote = trees.remote.get(path)
    const mayBeRename = remote ? this.#mayBeRenamedTo(path) : trees.synced.has(path)
    if (queue.failures.delete(path)) queue.postpone(path, QUIET_MS)
    else if (mayBeRename && isAdded && !queue.isPostponed(path)) queue.postpone(path, RENAME_WAIT_MS)
    // The folder may be half-way through a rename or a deletion, which a write from here would only cross.
    for (const folder of isAdded ? ancestorsOf(path) : [])
      if (trees.privacy.isUnsent(folder, 'folder')) queue.postpone(folder, PRIVACY_WAIT_MS)
  }

  #mayBeRenamedTo(path: string): boolean {
    const { trees } = this.context
    const remote = trees.remote.get(path)
    if (!remote || trees.isRemoteUnchanged(path)) return false
    return (trees.originOf(path, remote) ?? path) !== path || trees.synced.has(remote.edit.from?.path ?? '')
  }

  #set(path: string, edit: Edit | undefined): void {
    const { ledger, trees } = this.context
    const isBound = ledger.get('remote', path)?.isBound
    const { entry, version = 0, ...mark } = edit ?? {}
    const isPlain = Object.keys(edit?.seen ?? {}).length < 2
    ledger.set('remote', path, {
      version,
      entry,
      isBound,
      mark: isPlain ? undefined : (mark as Omit<Edit, 'entry' | 'version'>),
    })
    if (entry && !isBound) this.#unbound.add(path)
    else this.#unbound.delete(path)
    trees.replica.setStored(path, edit)
  }

  async #historyOf(path: string, signal: AbortSignal, strict = false): Promise<HistoryEntry[]> {
    const options = { withAttributes: true, strict, signal }
    return (await unlessGone(this.context.store.history(this.objectNameOf(path), options))) ?? []
  }

  /** The feed gives only a name's latest version. If that is a plain write, the history tells which edits it has seen. */
  async #historiesFor(entries: FeedEntry[], signal: AbortSignal): Promise<Map<string, HistoryEntry[]>> {
    const { ledger, trees } = this.context
    const paths = new Map(
      entries.flatMap(({ id, object }) => (object ? [[id, this.pathOf(object.name)]] : [])),
    )
    const unclear = new Set<string>()
    for (const entry of entries) {
      const known = ledger.get('ids', entry.id)
      const path = paths.get(entry.id) ?? known?.path
      if (path === undefined) continue
      const hasGap = entry.version > (trees.replica.stored.get(path)?.version ?? 0) + 1
      const wasDeletedUnnamed = known && known.path === undefined && known.version > entry.version
      if (wasDeletedUnnamed || (hasGap && !markOf(this.objectNameOf(path), feedVersionOf(entry))))
        unclear.add(path)
    }
    const histories = new Map<string, HistoryEntry[]>()
    await forEach(unclear, STEPS_IN_FLIGHT, (path) =>
      this.#historyOf(path, signal).then(
        (history) => histories.set(path, history),
        (error) => {
          // Edits whose order cannot be known are both kept.
          if (!(error instanceof DamagedError)) throw error
        },
      ),
    )
    return histories
  }

  #takeIn(entry: FeedEntry, histories: Map<string, HistoryEntry[]>): void {
    const { ledger } = this.context
    const { id, version, object, attributes } = entry
    const known = ledger.get('ids', id)
    const path = object ? this.pathOf(object.name) : known?.path
    if (object && path === undefined) return
    if (!known || version > known.version || path !== known.path) {
      ledger.set('ids', id, { version: Math.max(version, known?.version ?? 0), path })
    }
    if (path === undefined) {
      const nameMark = nameMarkIn(attributes)
      if (nameMark && version > (known?.version ?? 0))
        ledger.set('unnamed', nameMark, { version, attributes })
      return
    }
    if (known?.path === undefined) {
      ledger.set('remote', path, { version: 0, ...ledger.get('remote', path), isBound: true })
      this.#unbound.delete(path)
    }
    const history = histories.get(path)
    // The feed may have given a later deletion first, when sync could not yet tell which path its id belongs to.
    if (known && known.path === undefined && known.version > version) {
      const deletion = history?.find((each) => each.version === known.version)
      this.#announce(path, { version: known.version, attributes: deletion?.attributes }, history)
    } else this.#announce(path, feedVersionOf(entry), history)
  }

  #announce(path: string, stored: StoredVersion, history: HistoryEntry[] | undefined): void {
    if (this.learn(path, stored, history)) this.noteNews(path)
  }
}

/** A neighbour's word for a version can be wrong, as after a forced repair. */
function contradicts(held: Edit, stored: Edit): boolean {
  const [mine, theirs] = [held.entry, stored.entry]
  const isOther = !mine !== !theirs || (!!mine?.hash && !!theirs?.hash && mine.hash !== theirs.hash)
  return isOther || (held.writer !== STORE && !isSameId(held, stored))
}

function feedVersionOf({ version, object, attributes }: FeedEntry): StoredVersion {
  return { version, object, attributes: object?.attributes ?? attributes }
}

function storedVersionOf({ version, kind, size, modified, attributes }: HistoryEntry): StoredVersion {
  return { version, attributes, object: kind === 'content' ? { size, modified } : undefined }
}
