/** Finds paths by the hash of their content. Nearly every content has one path, which then needs no set. */
export class ContentIndex {
  readonly #paths = new Map<string, string | Set<string>>()

  get(hash: string): Iterable<string> {
    const found = this.#paths.get(hash) ?? []
    return typeof found === 'string' ? [found] : found
  }

  replace(path: string, before: string | undefined, now: string | undefined): void {
    if (before === now) return
    if (before !== undefined) {
      const found = this.#paths.get(before)
      if (found instanceof Set) found.delete(path)
      if (found === path || (found instanceof Set && found.size === 0)) this.#paths.delete(before)
    }
    if (now === undefined) return
    const found = this.#paths.get(now)
    if (found instanceof Set) found.add(path)
    else this.#paths.set(now, found === undefined ? path : new Set([found, path]))
  }
}
