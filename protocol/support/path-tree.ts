import { parentOf } from '../names.ts'
import { Multimap } from './multimap.ts'

/** Entries by path, which also knows what lies under a path. A folder need not have an entry of its own. */
export class PathTree<Entry> {
  readonly #entries = new Map<string, Entry>()
  readonly #children = new Multimap()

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

  /** The entries at the path and under it. */
  *within(path: string): Generator<Entry> {
    const entry = this.get(path)
    if (entry) yield entry
    for (const child of this.childrenOf(path)) yield* this.within(child)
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
