import { Multimap } from '../../../protocol/support/multimap.ts'

/** Finds paths by key, at a cost that does not depend on the size of the folder. */
export class PathIndex<Key extends string> {
  readonly #paths = new Multimap()
  readonly #keys = new Map<string, Key[]>()

  get(key: Key): ReadonlySet<string> {
    return this.#paths.get(key)
  }

  /** Replaces the keys under which the path is found. */
  set(path: string, keys: Key[] = []): void {
    for (const key of this.#keys.get(path) ?? []) this.#paths.delete(key, path)
    for (const key of keys) this.#paths.add(key, path)
    if (keys.length > 0) this.#keys.set(path, keys)
    else this.#keys.delete(path)
  }
}
