import type { Field } from '../fields/field.ts'

export interface Matrix {
  readonly field: Field
  readonly rows: number
  readonly columns: number
  /** Row after row. */
  readonly cells: Uint16Array
}

/** The matrix-times-buffers routine in which every read and write ends. */
export interface Kernel {
  readonly name: string
  /** Whether it handles matrices over `field` with up to `n` rows and columns. */
  supports(field: Field, n: number): boolean
  /** Takes a buffer of `byteLength` for each column, and returns one for each row: fresh, or filled from `into`. */
  multiply(
    matrix: Matrix,
    inputs: readonly Uint8Array[],
    byteLength: number,
    into?: readonly Uint8Array[],
  ): Uint8Array[]
}
