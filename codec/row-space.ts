import type { Field } from './fields/field.ts'

/** Field elements: a row of a matrix. */
export type Row = ArrayLike<number>

/**
 * Gaussian elimination, one row at a time. Every question that the codec asks of a matrix comes down to
 * two: is this row independent of those, and if not, which combination of them is it?
 */
export class RowSpace {
  /** Each entry is `width` reduced cells with a 1 at `pivot`, then the added rows' shares in them. */
  private readonly basis: { pivot: number; cells: Uint16Array }[] = []

  constructor(
    private readonly field: Field,
    private readonly width: number,
  ) {}

  get rank(): number {
    return this.basis.length
  }

  /** Adds `row` if it is independent of the rows so far, and tells whether it was. */
  add(row: Row): boolean {
    if (this.rank === this.width) return false
    const { cells, pivot } = this.reduce(row)
    if (pivot === undefined) return false
    cells[this.width + this.rank] = 1
    const scale = this.field.invert(cells[pivot] ?? 0)
    this.basis.push({ pivot, cells: cells.map((cell) => this.field.multiply(cell, scale)) })
    return true
  }

  /** The factors, one for each row that `add` took, that sum to `row`; undefined if there are none. */
  express(row: Row): Uint16Array | undefined {
    const { cells, pivot } = this.reduce(row)
    if (pivot !== undefined) return undefined
    return cells.subarray(this.width, this.width + this.rank).map((cell) => this.field.negate(cell))
  }

  private reduce(row: Row): { cells: Uint16Array; pivot: number | undefined } {
    const { field, width } = this
    const cells = new Uint16Array(width + this.rank + 1)
    cells.set(row)
    for (const entry of this.basis) {
      const factor = field.negate(cells[entry.pivot] ?? 0)
      if (factor === 0) continue
      for (let i = entry.pivot; i < entry.cells.length; i++) {
        cells[i] = field.add(cells[i] ?? 0, field.multiply(factor, entry.cells[i] ?? 0))
      }
    }
    const first = cells.findIndex((cell) => cell !== 0)
    return { cells, pivot: first >= 0 && first < width ? first : undefined }
  }
}

export function rankOf(field: Field, rows: readonly Row[]): number {
  const space = new RowSpace(field, rows[0]?.length ?? 0)
  for (const row of rows) space.add(row)
  return space.rank
}
