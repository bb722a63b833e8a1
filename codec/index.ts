export { createBooleanCode } from './boolean.ts'
export { type CodeSwitch, switchCode } from './chameleon.ts'
export type { CodeOptions, Into, Pins, ReadWriteCode, Symbols } from './code.ts'
export { createCode, createMatrixCode, type MatrixCodeOptions } from './create.ts'
export * from './errors.ts'
export { type Correction, correct, isConsistent, majorityVote } from './faults.ts'
export { GF2, GF256, GF65536 } from './fields/binary.ts'
export type { Field, RandomSource } from './fields/field.ts'
export { primeField } from './fields/prime.ts'
export type { Construction, GeneratorRows } from './generator.ts'
export { isRowWiseInvertible } from './invertibility.ts'
export type { Kernel, Matrix } from './kernels/kernel.ts'
export { referenceKernel } from './kernels/reference.ts'
export { simdKernel } from './kernels/simd.ts'
export { type CodeParameters, checkParameters } from './parameters.ts'
export {
  type AccessSets,
  createRandomCode,
  type RandomCodeOptions,
  type RandomCodeParameters,
  type SearchOptions,
  searchCode,
} from './random-matrix.ts'
