export function range(start: number, end: number): number[] {
  const numbers: number[] = []
  for (let number = start; number < end; number++) numbers.push(number)
  return numbers
}

export function otherPositions(positions: readonly number[], n: number): number[] {
  const taken = new Uint8Array(n)
  for (const position of positions) taken[position] = 1
  return range(0, n).filter((position) => !taken[position])
}

/** The binomial coefficient. Past 2^53 it is only close, which is enough to compare with a bound. */
export function countSubsets(count: number, size: number): number {
  let subsets = 1
  for (let i = 1; i <= Math.min(size, count - size); i++) subsets = (subsets * (count - i + 1)) / i
  return subsets
}

/**
 * Every choice of `size` items: first those within the first `size` items, then within the first `size` + 1,
 * and so on. So with e bad items, a choice without them comes within the first `size` + e.
 */
export function* subsets<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  if (size > items.length) return
  const chosen = range(0, size)
  for (;;) {
    yield chosen.map((index) => items[index] as Item)
    const moving = chosen.findIndex((index, place) => index + 1 < (chosen[place + 1] ?? items.length))
    if (moving < 0) return
    chosen.splice(0, moving + 1, ...range(0, moving), (chosen[moving] ?? 0) + 1)
  }
}
