import { InvalidCodeError } from './errors.ts'
import type { Field } from './fields/field.ts'
import type { Row } from './row-space.ts'

/**
 * What is known of a generator. A `'vandermonde'` or `'checked'` one meets Theorem 2, so every read and
 * write works. With an `'unchecked'` one, such as a random matrix, some may fail.
 */
export type Construction = 'vandermonde' | 'checked' | 'unchecked'

export type GeneratorRows = readonly (readonly number[])[]

/** The paper's M, in y = M·(x|v): k data columns, then the slack columns. */
export interface Generator {
  /** Generators with one id have the same rows, and so share their cached plans. */
  readonly id: string
  readonly construction: Construction
  readonly field: Field
  readonly columns: number
  row(position: number): Row
}

/** Solving a matrix takes about n·columns² steps; this many take some seconds. */
const MAX_ELIMINATION_STEPS = 2 ** 30

const fieldIds = new WeakMap<Field, number>()
let lastId = 0

/**
 * Row i is (c^0, c^1, …) with c = i + 1, whatever n is. Stored data depends on this.
 * Any run of adjacent columns is row-wise invertible (Lemma 4), so Theorem 2 needs no check.
 */
export function vandermonde(field: Field, columns: number): Generator {
  // Not the field's name: a caller's own GF(256) may have another polynomial.
  if (!fieldIds.has(field)) fieldIds.set(field, ++lastId)
  return {
    id: `${fieldIds.get(field)}^${columns}`,
    construction: 'vandermonde',
    field,
    columns,
    row: (position) => powers(field, vandermondePoint(position), columns),
  }
}

export function vandermondePoint(position: number): number {
  return position + 1
}

export function fromRows(field: Field, rows: GeneratorRows, construction: Construction): Generator {
  const copies = rows.map((row) => Uint16Array.from(row))
  return {
    id: `${++lastId}`,
    construction,
    field,
    columns: copies[0]?.length ?? 0,
    row: (position) => copies[position] as Row,
  }
}

export function powers(field: Field, base: number, count: number): Row {
  const row = new Uint16Array(count)
  for (let exponent = 0, power = 1; exponent < count; exponent++) {
    row[exponent] = power
    power = field.multiply(power, base)
  }
  return row
}

export function checkSolvable(n: number, columns: number): void {
  if (n * columns ** 2 > MAX_ELIMINATION_STEPS) {
    throw new InvalidCodeError(
      `A generator of ${n} rows and ${columns} columns is too large to solve: rows · columns² must be at most 2^30.`,
    )
  }
}

/** Returns the width that all the rows share. */
export function checkRows(field: Field, rows: GeneratorRows): number {
  if (!Array.isArray(rows) || ![...rows].every(Array.isArray)) {
    throw new InvalidCodeError('A matrix must be an array of rows, each an array of numbers.')
  }
  const width = rows[0]?.length ?? 0
  for (const [position, row] of rows.entries()) {
    if (row.length !== width) {
      throw new InvalidCodeError(`Row ${position} has ${row.length} cells, but row 0 has ${width}.`)
    }
    for (const cell of row) {
      if (Number.isInteger(cell) && cell >= 0 && cell < field.order) continue
      throw new InvalidCodeError(`Row ${position} holds ${cell}, which is no element of ${field.name}.`)
    }
  }
  return width
}
