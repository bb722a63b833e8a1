/**
 * Every subset of `size` items: first those within the first `size` items, then within the first
 * `size` + 1, and so on. With e bad items, one without them comes within the first `size` + e.
 */
export function* subsets<T>(items: readonly T[], size: number): Generator<T[]> {
  if (size === 0) {
    yield []
    return
  }
  for (const [index, last] of items.entries()) {
    if (index < size - 1) continue
    for (const rest of subsets(items.slice(0, index), size - 1)) yield [...rest, last]
  }
}
