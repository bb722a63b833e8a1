import { parentOf } from './names.ts'

/** Sets of paths, by key. */
export class Groups {
  readonly #groups = new Map<string, Set<string>>()

  get(key: string): ReadonlySet<string> {
    return this.#groups.get(key) ?? NONE
  }

  add(key: string, path: string): void {
    const group = this.#groups.get(key)
    if (group) group.add(path)
    else this.#groups.set(key, new Set([path]))
  }

  delete(key: string, path: string): void {
    const group = this.#groups.get(key)
    if (group?.delete(path) && group.size === 0) this.#groups.delete(key)
  }
}

const NONE: ReadonlySet<string> = new Set()

/** Entries by path, which also knows what lies under a path. A folder need not have an entry of its own. */
export class PathTree<Entry> {
  readonly #entries = new Map<string, Entry>()
  readonly #children = new Groups()

  get(path: string): Entry | undefined {
    return this.#entries.get(path)
  }

  set(path: string, entry: Entry | undefined): void {
    if (entry) {
      if (!this.#entries.has(path)) {
        for (let at = path; at !== ''; at = parentOf(at)) this.#children.add(parentOf(at), at)
      }
      this.#entries.set(path, entry)
    } else if (this.#entries.delete(path)) {
      for (let at = path; at !== '' && !this.holds(at); at = parentOf(at)) {
        this.#children.delete(parentOf(at), at)
      }
    }
  }

  childrenOf(path: string): ReadonlySet<string> {
    return this.#children.get(path)
  }

  hasChildren(path: string): boolean {
    return this.childrenOf(path).size > 0
  }

  /** Whether there is an entry at the path or under it. */
  holds(path: string): boolean {
    return this.#entries.has(path) || this.hasChildren(path)
  }

  /** The first entry under the path that passes the test. */
  findUnder(path: string, test: (path: string, entry: Entry) => boolean): string | undefined {
    for (const child of this.childrenOf(path)) {
      const entry = this.get(child)
      const found = entry && test(child, entry) ? child : this.findUnder(child, test)
      if (found !== undefined) return found
    }
    return undefined
  }

  [Symbol.iterator]() {
    return this.#entries.entries()
  }
}

/** First in, first out, each path once. */
export class PathQueue {
  readonly #paths = new Set<string>()
  /** Kept, because a new iterator would walk past every place that has been emptied. */
  #next = this.#paths.values()

  get size(): number {
    return this.#paths.size
  }

  add(path: string): void {
    if (this.#paths.size === 0) this.#next = this.#paths.values()
    this.#paths.add(path)
  }

  take(): string | undefined {
    const { value: path } = this.#next.next()
    if (path !== undefined) this.#paths.delete(path)
    return path
  }

  clear(): void {
    this.#paths.clear()
  }
}
