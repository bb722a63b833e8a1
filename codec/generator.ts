import type { Field } from './fields/field.ts'
import type { Row } from './row-space.ts'

/** The paper's M, in y = M·(x|v): k data columns, then the slack columns. */
export interface Generator {
  /** Generators with one id have the same rows, and so share their cached plans. */
  readonly id: string
  readonly field: Field
  readonly columns: number
  row(position: number): Row
}

/**
 * Row i is (c^0, c^1, …) with c = i + 1, whatever n is. Stored data depends on this.
 * Any run of adjacent columns is row-wise invertible (Lemma 4), so Theorem 2 needs no check.
 */
export function vandermonde(field: Field, columns: number): Generator {
  return {
    id: `${field.name}^${columns}`,
    field,
    columns,
    row: (position) => powers(field, position + 1, columns),
  }
}

function powers(field: Field, base: number, count: number): Row {
  const row = new Uint16Array(count)
  for (let exponent = 0, power = 1; exponent < count; exponent++) {
    row[exponent] = power
    power = field.multiply(power, base)
  }
  return row
}
