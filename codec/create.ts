import type { CodeOptions, ReadWriteCode } from './code.ts'
import { GF256 } from './fields/binary.ts'
import { vandermonde } from './generator.ts'
import { MatrixCode } from './matrix-code.ts'
import { type CodeParameters, checkParameters } from './parameters.ts'

/** The perfect code (r + w = k + n) over GF(256) that the store uses. Making one costs next to nothing. */
export function createCode(parameters: CodeParameters, options: CodeOptions = {}): ReadWriteCode {
  checkParameters(parameters)
  return new MatrixCode(parameters, vandermonde(GF256, parameters.r), options)
}
