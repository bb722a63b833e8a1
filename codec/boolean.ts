import type { CodeOptions, ReadWriteCode } from './code.ts'
import { InvalidCodeError } from './errors.ts'
import { GF2 } from './fields/binary.ts'
import { fromRows } from './generator.ts'
import { MatrixCode } from './matrix-code.ts'
import { type CodeParameters, checkParameters, formatParameters } from './parameters.ts'
import { range } from './positions.ts'

/**
 * A perfect code over GF(2), which runs on XOR alone (Theorem 7). There are six families:
 * (1, 1, n, n), (1, n, 1, n), (k, k, k, k), (k, k, k+1, k+1), (k, k+1, k, k+1) and, for even k,
 * (k, k+1, k+1, k+2). Other parameters are refused with the reason.
 */
export function createBooleanCode(parameters: CodeParameters, options: CodeOptions = {}): ReadWriteCode {
  checkParameters(parameters)
  const obstacle = findObstacle(parameters)
  if (obstacle !== undefined) {
    const { k } = parameters
    const nearby = formatParameters({ k, r: k, w: k + 1, n: k + 1 })
    throw new InvalidCodeError(
      `There is no ${formatParameters(parameters)} matrix code over GF(2): ${obstacle}. Use ${nearby}, or createCode for these parameters over GF(256).`,
    )
  }
  return new MatrixCode(parameters, fromRows(GF2, booleanRows(parameters), 'checked'), options)
}

function findObstacle({ k, r, n }: CodeParameters): string | undefined {
  const lemma5 =
    'a row-wise invertible Boolean matrix of two or more columns has at most one row more (Lemma 5)'
  const slack = r - k
  if (r >= 2 && n > r + 1) return `its generator would be ${n} × ${r}, but ${lemma5}`
  if (slack >= 2 && n > slack + 1) return `its variable matrix would be ${n} × ${slack}, but ${lemma5}`
  if (slack === 1 && n === r + 1 && n % 2 === 1) {
    return `its ${n} rows would have to sum to zero, but its slack column must be all ones, and ${n} ones sum to one`
  }
  return undefined
}

function booleanRows({ k, r, n }: CodeParameters): number[][] {
  const filled = (length: number, bit: number): number[] => Array<number>(length).fill(bit)
  const identity = (size: number): number[][] => range(0, size).map((index) => filled(size, 0).with(index, 1))

  // Replication.
  if (r === 1) return range(0, n).map(() => [1])
  // The data as it is, and its parity if there is room.
  if (r === k) return [...identity(k), filled(k, 1)].slice(0, n)
  // One slack bit masks each of: nothing, every data bit, and their parity if there is room.
  // In this order, k = 2 gives Figure 1.
  if (r === k + 1) {
    return [filled(k, 0), ...identity(k).reverse(), filled(k, 1)].slice(0, n).map((row) => [...row, 1])
  }
  // (1, n, 1, n): the data is the XOR of all the symbols.
  return [...identity(n).slice(1), filled(n, 1)]
}
