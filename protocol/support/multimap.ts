/** Sets of paths, by key. */
export class Multimap {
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
