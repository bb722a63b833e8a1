import type { CodeOptions, ReadWriteCode } from './code.ts'
import { InvalidCodeError } from './errors.ts'
import { GF256 } from './fields/binary.ts'
import { checkField, type Field } from './fields/field.ts'
import { checkRows, checkSolvable, fromRows, type GeneratorRows, vandermonde } from './generator.ts'
import { checkGenerator } from './invertibility.ts'
import { MatrixCode } from './matrix-code.ts'
import { type CodeParameters, checkBounds, checkParameters, MAX_SYMBOLS_ANY_FIELD } from './parameters.ts'

export interface MatrixCodeOptions extends CodeOptions {
  /** The default is `GF256`. */
  field?: Field | undefined
  /** n rows of k data cells and then n − w to r − k slack cells. The default is a Vandermonde matrix. */
  generator?: GeneratorRows | undefined
  /** `false` takes `generator` without the check of Theorem 2, so that reads and writes may fail. */
  check?: boolean | undefined
}

/** The perfect code (r + w = k + n) over GF(256) that the store uses. Making one costs next to nothing. */
export function createCode(parameters: CodeParameters, options: CodeOptions = {}): ReadWriteCode {
  checkParameters(parameters)
  return new MatrixCode(parameters, vandermonde(GF256, parameters.r), options)
}

/** Any code that Theorem 1 allows (r + w ≥ k + n), over any field and with any generator. */
export function createMatrixCode(parameters: CodeParameters, options: MatrixCodeOptions = {}): ReadWriteCode {
  const { field = GF256, generator, check = true } = options
  checkBounds(parameters, MAX_SYMBOLS_ANY_FIELD)
  checkField(field)
  const { k, r, w, n } = parameters

  if (generator === undefined) {
    if (n >= field.order) {
      throw new InvalidCodeError(
        `The default generator needs a non-zero element for each of n = ${n} symbols, and ${field.name} has ${field.order - 1}. Pass a larger field, such as GF65536, or a generator.`,
      )
    }
    checkSolvable(n, r)
    return new MatrixCode(parameters, vandermonde(field, r), options)
  }

  const columns = checkRows(field, generator)
  const fewest = k + n - w
  if (generator.length !== n || columns < fewest || columns > r) {
    throw new InvalidCodeError(
      `The generator must have ${n} rows of ${fewest === r ? r : `${fewest} to ${r}`} cells, but has ${generator.length} of ${columns}.`,
    )
  }
  checkSolvable(n, columns)
  if (check) checkGenerator(parameters, field, generator)
  return new MatrixCode(parameters, fromRows(field, generator, check ? 'checked' : 'unchecked'), options)
}
