import { checkPositions } from './arguments.ts'
import type { CodeOptions, ReadWriteCode } from './code.ts'
import { createMatrixCode } from './create.ts'
import { InvalidCodeError, SearchLimitError } from './errors.ts'
import { GF2 } from './fields/binary.ts'
import { checkField, type Field, readElement, secureRandom } from './fields/field.ts'
import { checkSolvable } from './generator.ts'
import { hasFullRank, variableMatrix } from './invertibility.ts'
import { checkBounds, MAX_SYMBOLS_ANY_FIELD } from './parameters.ts'
import { otherPositions, range } from './positions.ts'

export interface RandomCodeParameters {
  k: number
  /** Slack columns, the paper's ℓ. */
  slack: number
  n: number
}

export interface RandomCodeOptions extends CodeOptions {
  /** The default is `GF2`. */
  field?: Field | undefined
}

export interface AccessSets {
  k: number
  n: number
  readSets: readonly (readonly number[])[]
  writeSets: readonly (readonly number[])[]
}

export interface SearchOptions extends RandomCodeOptions {
  /** How many matrices to try. The default is 1000. */
  attempts?: number | undefined
}

const DEFAULT_ATTEMPTS = 1000

/**
 * A code with a uniformly random generator (Section 8). Its r = k + slack and w = n − slack are only the
 * fewest symbols that can work: with q more, a read or a write throws `ReadFailedError` or
 * `WriteFailedError` with a chance below b^−q/(b − 1). Store `generator()` with the symbols.
 */
export function createRandomCode(
  { k, slack, n }: RandomCodeParameters,
  options: RandomCodeOptions = {},
): ReadWriteCode {
  const { field = GF2, random = secureRandom } = options
  if (!Number.isInteger(slack) || slack < 0 || k + slack > n) {
    throw new InvalidCodeError(`slack must be a whole number from 0 to n − k, but got ${slack}.`)
  }
  const parameters = { k, r: k + slack, w: n - slack, n }
  checkBounds(parameters, MAX_SYMBOLS_ANY_FIELD)
  checkSolvable(n, parameters.r)
  checkField(field)

  const { elementBytes, order } = field
  const draws = new Uint8Array(n * parameters.r * elementBytes)
  field.draw(draws, random)
  const generator = range(0, n).map((row) =>
    // The remainder picks one of the eight elements in a byte of GF(2), and changes nothing in other fields.
    range(0, parameters.r).map(
      (column) => readElement(draws, (row * parameters.r + column) * elementBytes, elementBytes) % order,
    ),
  )
  return createMatrixCode(parameters, { ...options, field, generator, check: false })
}

/** Theorem 9: a random-matrix code in which all the given reads and writes work. Others still may fail. */
export function searchCode(sets: AccessSets, options: SearchOptions = {}): ReadWriteCode {
  const { field = GF2, attempts = DEFAULT_ATTEMPTS } = options
  const { k, n, readSets, writeSets } = sets
  checkField(field)
  if (!Number.isInteger(attempts) || attempts < 1) {
    throw new InvalidCodeError(`attempts must be a whole number of at least 1, but got ${attempts}.`)
  }
  if (!Number.isInteger(n) || n < 1 || n > MAX_SYMBOLS_ANY_FIELD) {
    throw new InvalidCodeError(`n must be a whole number from 1 to ${MAX_SYMBOLS_ANY_FIELD}, but got ${n}.`)
  }
  const r = smallestSize(readSets, n, 'readSets')
  const w = smallestSize(writeSets, n, 'writeSets')
  checkBounds({ k, r, w, n }, MAX_SYMBOLS_ANY_FIELD)

  // More slack helps writes and hurts reads. This picks the least expected number of sets that fail.
  const expectedFailures = (slack: number): number =>
    readSets.reduce((sum, readers) => sum + field.order ** (k + slack - readers.length), 0) +
    writeSets.reduce((sum, writers) => sum + field.order ** (n - slack - writers.length), 0)
  const slack = range(n - w, r - k + 1).reduce((best, next) =>
    expectedFailures(next) < expectedFailures(best) ? next : best,
  )

  const untouchedSets = writeSets.map((writers) => otherPositions(writers, n))
  for (let attempt = 0; attempt < attempts; attempt++) {
    const code = createRandomCode({ k, slack, n }, options)
    const rows = code.generator()
    const variable = variableMatrix(rows, k)
    const serves =
      readSets.every((readers) => hasFullRank(field, rows, readers)) &&
      untouchedSets.every((untouched) => hasFullRank(field, variable, untouched))
    if (serves) return code
  }
  throw new SearchLimitError(
    `None of ${attempts} random matrices over ${field.name} serves all the sets. Use larger sets, fewer sets, a larger field or more attempts.`,
  )
}

function smallestSize(sets: AccessSets['readSets'], n: number, name: string): number {
  if (!Array.isArray(sets) || sets.length === 0) {
    throw new InvalidCodeError(`${name} must be an array that holds at least one array of positions.`)
  }
  for (const positions of sets) checkPositions(positions, n)
  return sets.reduce((smallest, positions) => Math.min(smallest, positions.length), n)
}
