import type { Field } from './fields/field.ts'
import { powers, vandermondePoint } from './generator.ts'
import { range } from './positions.ts'
import { RowSpace } from './row-space.ts'

/**
 * Finds up to `limit` wrong elements in one word of a Vandermonde code, given as position to element.
 * With more wrong ones the answer means nothing, so the caller must verify it.
 *
 * A codeword is the values of a polynomial P of degree below r. If E is zero at the wrong elements, then
 * E(c)·y = E(c)·P(c) at every point c, so E·y is a polynomial of degree below r + limit. That condition is
 * linear in E, and the E of least degree that meets it is zero at the wrong elements and nowhere else.
 */
export function locateWrongElements(
  field: Field,
  r: number,
  word: ReadonlyMap<number, number>,
  limit: number,
): number[] {
  const points = [...word].map(([position, element]) => ({
    position,
    element,
    powers: powers(field, vandermondePoint(position), r + limit),
  }))
  const space = new RowSpace(field, word.size)
  for (const degree of range(0, r + limit)) space.add(points.map((point) => point.powers[degree] ?? 0))

  for (const degree of range(0, limit + 1)) {
    const term = points.map((point) => field.multiply(point.element, point.powers[degree] ?? 0))
    const lowerTerms = space.express(term)?.subarray(r + limit)
    if (lowerTerms === undefined) {
      space.add(term)
      continue
    }
    // E(c) = c^degree − Σ lowerTerms[i]·c^i.
    const isRoot = (point: (typeof points)[number]): boolean =>
      point.powers[degree] ===
      lowerTerms.reduce((sum, factor, i) => field.add(sum, field.multiply(factor, point.powers[i] ?? 0)), 0)
    return points.filter(isRoot).map((point) => point.position)
  }
  return []
}
