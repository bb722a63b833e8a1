/** A key up to and with its first slash, or nothing if it has none. */
export function tableOf(key: string): string {
  return key.slice(0, key.indexOf('/') + 1)
}

/** Where the first key that is not below `key` stands. */
export function placeIn(sorted: readonly string[], key: string): number {
  let [low, high] = [0, sorted.length]
  while (low < high) {
    const middle = (low + high) >>> 1
    if ((sorted[middle] ?? '') < key) low = middle + 1
    else high = middle
  }
  return low
}

/** Up to `limit` keys that start with `prefix` and are not below `from`. */
export function rangeOf(sorted: readonly string[], prefix: string, from: string, limit: number): string[] {
  const start = placeIn(sorted, from)
  let end = start
  while (end - start < limit && sorted[end]?.startsWith(prefix)) end++
  return sorted.slice(start, end)
}
