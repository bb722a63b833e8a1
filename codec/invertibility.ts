import { InvalidCodeError, SearchLimitError } from './errors.ts'
import { checkField, type Field } from './fields/field.ts'
import { checkRows, type GeneratorRows } from './generator.ts'
import { type CodeParameters, formatParameters } from './parameters.ts'
import { countSubsets, range, subsets } from './positions.ts'
import { type Row, rankOf } from './row-space.ts'

/** A few seconds of elimination. */
const MAX_CHECK_STEPS = 2 ** 28

/** What handling a row costs apart from its arithmetic, in steps. */
const STEPS_PER_ROW = 64

/** Definition 1: whether every square matrix made of some of these rows is invertible. */
export function isRowWiseInvertible(field: Field, rows: GeneratorRows): boolean {
  checkField(field)
  const width = checkRows(field, rows)
  return rows.length >= width && findShortOfRank(field, rows, width) === undefined
}

/**
 * Theorem 2, in a form that also covers r + w > k + n: every r rows of the generator determine (x|v),
 * and every n − w rows of its variable matrix are independent.
 */
export function checkGenerator(parameters: CodeParameters, field: Field, rows: GeneratorRows): void {
  const { k, r, w, n } = parameters
  const opening = `This generator gives no ${formatParameters(parameters)} code over ${field.name}`
  const unreadable = findShortOfRank(field, rows, r)
  if (unreadable !== undefined) {
    throw new InvalidCodeError(
      `${opening}: rows ${unreadable.join(', ')} lack full rank, so they cannot be read.`,
    )
  }
  const unpinnable = findShortOfRank(field, variableMatrix(rows, k), n - w)
  if (unpinnable !== undefined) {
    throw new InvalidCodeError(
      `${opening}: rows ${unpinnable.join(', ')} of the variable matrix are dependent, so a write cannot leave them out.`,
    )
  }
}

/** The slack columns of a generator. */
export function variableMatrix(rows: GeneratorRows, k: number): GeneratorRows {
  return rows.map((row) => row.slice(k))
}

export function hasFullRank(field: Field, rows: GeneratorRows, positions: readonly number[]): boolean {
  const chosen = positions.map((position) => rows[position] as Row)
  return rankOf(field, chosen) === Math.min(positions.length, rows[0]?.length ?? 0)
}

function findShortOfRank(field: Field, rows: GeneratorRows, size: number): number[] | undefined {
  const width = rows[0]?.length ?? 0
  if (countSubsets(rows.length, size) * size * (width ** 2 + STEPS_PER_ROW) > MAX_CHECK_STEPS) {
    throw new SearchLimitError(
      `There are too many ways to choose ${size} of ${rows.length} rows to check them all. Use the default generator, which needs no check, or pass check: false.`,
    )
  }
  for (const positions of subsets(range(0, rows.length), size)) {
    if (!hasFullRank(field, rows, positions)) return positions
  }
  return undefined
}
