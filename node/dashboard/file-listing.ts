import { setTimeout as sleep } from 'node:timers/promises'
import type { FeedEntry, Store } from '../../protocol/api.ts'
import { MAX_FEED_WAIT_MS } from '../../protocol/limits.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { remoteOf } from '../sync/plan/attributes.ts'

const PAGE_ROWS = 50
const MAX_RECENT = 6
const RETRY_MS = 1000
const MAX_UNWATCHED_MS = 60_000

const byName = new Intl.Collator('en', { numeric: true })

export type Row = { name: string; size: number; modified: string } & (
  | { kind: 'file'; version: number }
  | { kind: 'folder'; files: number }
)

export interface Listing {
  rows: Row[]
  /** Counted from 0. A page past the end becomes the last one. */
  page: number
  pages: number
  total: number
}

export interface CatalogState {
  /** Changes whenever a listing may have. */
  revision: number
  complete: boolean
  problem?: string
  /** What changed while the page was open, newest first. */
  recent: { name: string; version: number; deleted: boolean; seen: string }[]
}

/**
 * The store's names, kept current from the feed of changes, which also tells what is new.
 * They stay in memory only while a page asks and the store can be read.
 */
export class FileListing {
  readonly #entries = new Map<string, FeedEntry>()
  #state: CatalogState = { revision: 0, complete: false, recent: [] }
  #following: AbortController | undefined
  #expiry: NodeJS.Timeout | undefined

  constructor(
    private readonly store: Store,
    private readonly closing: AbortSignal,
  ) {
    closing.addEventListener('abort', () => this.#stop())
  }

  watch(canRead: boolean): CatalogState {
    if (!canRead || this.closing.aborted) {
      this.#stop('this node cannot read the store')
      return this.#state
    }
    clearTimeout(this.#expiry)
    this.#expiry = setTimeout(() => this.#stop(), MAX_UNWATCHED_MS)
    if (!this.#following) {
      this.#following = new AbortController()
      this.#forget()
      void this.#follow(this.#following.signal)
    }
    return this.#state
  }

  /** What lies directly in a normalized folder, subfolders first. */
  list(folder: string, wantedPage: number): Listing {
    const prefix = folder && `${folder}/`
    const files: Row[] = []
    const folders = new Map<string, Row & { kind: 'folder' }>()
    for (const { object } of this.#entries.values()) {
      if (!object?.name.startsWith(prefix)) continue
      const { name, size, modified, version } = object
      const slash = name.indexOf('/', prefix.length)
      // Sync stores an empty folder as an object.
      const isFile = remoteOf(object).kind !== 'folder'
      if (slash === -1 && isFile) {
        files.push({ kind: 'file', name, size, modified, version })
        continue
      }
      const path = slash === -1 ? name : name.slice(0, slash)
      const row = folders.get(path) ?? { kind: 'folder', name: path, size: 0, modified, files: 0 }
      folders.set(path, row)
      if (isFile) row.files++
      row.size += size
      if (modified > row.modified) row.modified = modified
    }
    const rows = [[...folders.values()], files].flatMap((each) =>
      each.sort((a, b) => byName.compare(a.name, b.name)),
    )
    const pages = Math.max(1, Math.ceil(rows.length / PAGE_ROWS))
    const page = Math.min(wantedPage, pages - 1)
    return { rows: rows.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS), page, pages, total: rows.length }
  }

  async #follow(signal: AbortSignal): Promise<void> {
    let cursor: string | undefined
    while (!signal.aborted) {
      try {
        const waitMs = this.#state.complete ? MAX_FEED_WAIT_MS : 0
        const page = await this.store.changes({ cursor, waitMs, signal })
        if (signal.aborted) return
        cursor = page.cursor
        for (const entry of page.entries) this.#note(entry)
        if (!this.#state.complete) this.#update({ complete: page.complete, problem: undefined })
      } catch (error) {
        if (signal.aborted) return
        cursor = undefined
        this.#forget((error as Error).message)
        await sleep(RETRY_MS, undefined, { signal }).catch(ignore)
      }
    }
  }

  #stop(problem?: string): void {
    clearTimeout(this.#expiry)
    this.#following?.abort()
    this.#following = undefined
    this.#forget(problem)
  }

  #note(entry: FeedEntry): void {
    const known = this.#entries.get(entry.id)
    if (known && known.version >= entry.version) return
    this.#entries.set(entry.id, entry)
    const name = (entry.object ?? known?.object)?.name
    if (!this.#state.complete || name === undefined) return
    const change = { name, version: entry.version, deleted: !entry.object, seen: new Date().toISOString() }
    const others = this.#state.recent.filter((other) => other.name !== name)
    this.#update({ recent: [change, ...others].slice(0, MAX_RECENT) })
  }

  #forget(problem?: string): void {
    this.#entries.clear()
    this.#update({ complete: false, problem, recent: [] })
  }

  #update(changes: Partial<CatalogState>): void {
    this.#state = { ...this.#state, ...changes, revision: this.#state.revision + 1 }
  }
}
