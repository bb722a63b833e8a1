import type { Changes } from './log-entry.ts'
import { placeIn, rangeOf, tableOf } from './sorted-keys.ts'

interface RecentRow {
  /** Absent if the row was removed. */
  value: Uint8Array | undefined
  /** The number of the log entry that last changed it. */
  entry: number
}

export function rowBytes(key: string, value: Uint8Array | undefined): number {
  return value ? key.length + value.length : 0
}

/** The rows that the log has changed and the database does not have yet. */
export class RecentRows {
  readonly #rows = new Map<string, RecentRow>()
  /** By table, for those whose keys were asked for: the keys that have a value, in order. */
  readonly #sorted = new Map<string, string[]>()

  /** Of their keys and values together. */
  bytes = 0

  get(key: string): RecentRow | undefined {
    return this.#rows.get(key)
  }

  /** Up to `limit` keys with a value that start with `prefix` and are not below `from`, in order. */
  keys(prefix: string, from: string, limit: number): string[] {
    const table = tableOf(prefix)
    const sorted = this.#sorted.get(table) ?? this.#sort(table)
    // A prefix without a slash spans tables.
    if (table !== '') this.#sorted.set(table, sorted)
    return rangeOf(sorted, prefix, from, limit)
  }

  apply(changes: Changes, entry: number): void {
    for (const [key, value] of changes) {
      const sorted = this.#sorted.get(tableOf(key))
      this.bytes += rowBytes(key, value) - rowBytes(key, this.#rows.get(key)?.value)
      this.#rows.set(key, { value, entry })
      if (!sorted) continue
      const place = placeIn(sorted, key)
      if (value && sorted[place] !== key) sorted.splice(place, 0, key)
      else if (!value && sorted[place] === key) sorted.splice(place, 1)
    }
  }

  *[Symbol.iterator](): Generator<[string, Uint8Array | undefined]> {
    for (const [key, { value }] of this.#rows) yield [key, value]
  }

  /** Drops the rows that have not changed since that entry. */
  forgetUpTo(savedEntry: number): void {
    for (const [key, { entry, value }] of this.#rows) {
      if (entry > savedEntry) continue
      this.#rows.delete(key)
      this.bytes -= rowBytes(key, value)
    }
    this.#sorted.clear()
  }

  #sort(table: string): string[] {
    const keys: string[] = []
    for (const [key, { value }] of this.#rows) if (value && key.startsWith(table)) keys.push(key)
    return keys.sort()
  }
}
