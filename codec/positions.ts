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

/** Every choice of `size` items, at most as many as there are, in lexicographic order. */
export function* subsets<Item>(items: readonly Item[], size: number): Iterable<Item[]> {
  const chosen = range(0, size)
  for (;;) {
    yield chosen.map((index) => items[index] as Item)
    const moving = chosen.findLastIndex((index, place) => index < items.length - size + place)
    if (moving < 0) return
    const next = (chosen[moving] ?? 0) + 1
    for (let place = moving; place < size; place++) chosen[place] = next + place - moving
  }
}
