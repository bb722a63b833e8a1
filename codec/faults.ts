import { checkBuffers, positionsOf } from './arguments.ts'
import { locateWrongElements } from './berlekamp-welch.ts'
import type { ReadWriteCode, Symbols } from './code.ts'
import { InvalidCodeError, InvalidSymbolsError, SearchLimitError, UncorrectableError } from './errors.ts'
import { readElement } from './fields/field.ts'
import { countSubsets, range, subsets } from './positions.ts'

export interface Correction {
  data: Uint8Array[]
  /** All n symbols, with faulty and missing ones rebuilt. */
  symbols: Uint8Array[]
  /** Positions of the given symbols that were wrong, in rising order. */
  faulty: number[]
}

const MAX_READ_SETS = 20_000

/** Whether m > r symbols belong to one codeword. It is sure to notice up to m − r faulty ones. */
export function isConsistent(code: ReadWriteCode, symbols: Symbols): boolean {
  checkRedundant(code, symbols)
  return findMismatches(code, symbols, symbols).size === 0
}

/**
 * Locates and corrects up to ⌊(m − r)/2⌋ faulty symbols among m, with no checksum or tag. With more it
 * throws an `UncorrectableError`, unless they happen to lie that close to another codeword.
 */
export function correct(code: ReadWriteCode, symbols: Symbols): Correction {
  if (code.construction === 'unchecked') {
    throw new InvalidCodeError(
      'An unchecked generator has no known distance, so its faults cannot be located.',
    )
  }
  checkRedundant(code, symbols)
  const limit = Math.floor((symbols.size - code.r) / 2)
  const locate = code.construction === 'vandermonde' ? locateByAlgebra : locateByTrial
  const faulty = locate(code, symbols, limit)
  if (faulty === undefined) {
    throw new UncorrectableError(
      `More than ${limit} of these ${symbols.size} symbols are faulty, which is all that r = ${code.r} lets them correct.`,
    )
  }
  const sound = without(symbols, faulty)
  return {
    data: code.decode(sound),
    symbols: [...code.rebuild(sound, range(0, code.n)).values()],
    faulty: faulty.sort((a, b) => a - b),
  }
}

/**
 * The repair of Theorem 4: the data that more than half of all read sets agree on. It is right with ℓ
 * faults among m symbols if C(m − ℓ, r) > C(m, r)/2. `correct` is faster and mends at least as many.
 */
export function majorityVote(code: ReadWriteCode, symbols: Symbols): Uint8Array[] {
  checkRedundant(code, symbols)
  const readSets = readSetsOf(code, [...symbols])
  const agree = (a: Uint8Array[], b: Uint8Array[]): boolean =>
    a.every((column, index) => firstDifference(column, b[index] as Uint8Array) < 0)

  // Boyer and Moore's vote reads twice, but holds one result in memory and not one for each read set.
  let leader: Uint8Array[] = []
  let lead = 0
  for (const readSet of readSets) {
    const data = code.decode(readSet)
    if (lead === 0) leader = data
    lead += agree(data, leader) ? 1 : -1
  }
  const votes = readSets.filter((readSet) => agree(code.decode(readSet), leader)).length
  if (2 * votes <= readSets.length) {
    throw new UncorrectableError(`No result has a majority of the ${readSets.length} read sets.`)
  }
  return leader
}

/** Each round decodes one element at which the symbols disagree, and so exposes at least one more of them. */
function locateByAlgebra(code: ReadWriteCode, symbols: Symbols, limit: number): number[] | undefined {
  const { elementBytes } = code.field
  const faulty: number[] = []
  for (;;) {
    const remaining = without(symbols, faulty)
    const [byte] = findMismatches(code, remaining, remaining).values()
    if (byte === undefined) return faulty
    const offset = byte - (byte % elementBytes)
    const word = new Map<number, number>()
    for (const [position, symbol] of remaining) word.set(position, readElement(symbol, offset, elementBytes))
    const exposed = locateWrongElements(code.field, code.r, word, limit - faulty.length)
    if (exposed.length === 0) return undefined
    faulty.push(...exposed)
  }
}

/** Other generators have no algebra to use. But among any r + limit symbols, some r are sound. */
function locateByTrial(code: ReadWriteCode, symbols: Symbols, limit: number): number[] | undefined {
  for (const readSet of readSetsOf(code, [...symbols].slice(0, code.r + limit))) {
    const mismatches = findMismatches(code, readSet, symbols)
    if (mismatches.size <= limit) return [...mismatches.keys()]
  }
  return undefined
}

/** Position to first differing byte, for each of `symbols` that differs from what `trusted` implies. */
function findMismatches(code: ReadWriteCode, trusted: Symbols, symbols: Symbols): Map<number, number> {
  const mismatches = new Map<number, number>()
  for (const [position, implied] of code.rebuild(trusted, [...symbols.keys()])) {
    const byte = firstDifference(implied, symbols.get(position) as Uint8Array)
    if (byte >= 0) mismatches.set(position, byte)
  }
  return mismatches
}

function firstDifference(a: Uint8Array, b: Uint8Array): number {
  for (let byte = 0; byte < a.length; byte++) {
    if (a[byte] !== b[byte]) return byte
  }
  return -1
}

function readSetsOf({ r }: ReadWriteCode, entries: [number, Uint8Array][]): Symbols[] {
  if (countSubsets(entries.length, r) > MAX_READ_SETS) {
    throw new SearchLimitError(
      `There are more than ${MAX_READ_SETS} ways to read ${r} of ${entries.length} symbols. With the default generator, correct needs no search.`,
    )
  }
  return Array.from(subsets(entries, r), (subset) => new Map(subset))
}

function without(symbols: Symbols, positions: readonly number[]): Symbols {
  return new Map([...symbols].filter(([position]) => !positions.includes(position)))
}

function checkRedundant(code: ReadWriteCode, symbols: Symbols): void {
  const count = positionsOf(symbols, code.n).length
  if (count <= code.r) {
    throw new InvalidSymbolsError(
      `A fault shows only among more than r = ${code.r} symbols, but got ${count}.`,
    )
  }
  checkBuffers(code.field, [...symbols.values()])
}
