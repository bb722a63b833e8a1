import {
  checkBuffers,
  checkColumns,
  checkInto,
  checkPositions,
  checkWriters,
  positionsOf,
} from './arguments.ts'
import type { CodeOptions, Into, Pins, ReadWriteCode, Symbols } from './code.ts'
import { InvalidCodeError, InvalidSymbolsError } from './errors.ts'
import { type Field, type RandomSource, secureRandom } from './fields/field.ts'
import type { Construction, Generator } from './generator.ts'
import type { Kernel, Matrix } from './kernels/kernel.ts'
import { referenceKernel } from './kernels/reference.ts'
import { simdKernel } from './kernels/simd.ts'
import type { CodeParameters } from './parameters.ts'
import { planRead, planWrite } from './plans.ts'
import { otherPositions, range } from './positions.ts'

/** The matrix approach of Section 4. Every code in this package is one of these; only the generator differs. */
export class MatrixCode implements ReadWriteCode {
  readonly k: number
  readonly r: number
  readonly w: number
  readonly n: number
  readonly field: Field
  readonly construction: Construction
  readonly #generator: Generator
  readonly #random: RandomSource
  #kernel: Kernel | undefined

  constructor({ k, r, w, n }: CodeParameters, generator: Generator, { random, kernel }: CodeOptions) {
    if (kernel !== undefined && !kernel.supports?.(generator.field, n)) {
      throw new InvalidCodeError(
        `The kernel option must be a kernel that supports ${generator.field.name} with n = ${n}, such as referenceKernel.`,
      )
    }
    if (random !== undefined && typeof random !== 'function') {
      throw new InvalidCodeError('The random option must be a function that fills a Uint8Array.')
    }
    this.k = k
    this.r = r
    this.w = w
    this.n = n
    this.field = generator.field
    this.construction = generator.construction
    this.#generator = generator
    this.#random = random ?? secureRandom
    this.#kernel = kernel
  }

  get kernel(): Kernel {
    if (this.#kernel === undefined) {
      const simd = simdKernel()
      this.#kernel = simd?.supports(this.field, this.n) ? simd : referenceKernel
    }
    return this.#kernel
  }

  generator(): number[][] {
    return range(0, this.n).map((position) => Array.from(this.#generator.row(position)))
  }

  encode(data: readonly Uint8Array[], slack?: readonly Uint8Array[], into?: Into): Uint8Array[] {
    if (slack !== undefined) checkColumns(slack, this.#slackColumns, 'slack')
    return [...this.#complete(data, new Map(), into, slack).values()]
  }

  decode(symbols: Symbols, into?: Into): Uint8Array[] {
    return this.#read(symbols, 'data', range(0, this.k), into)
  }

  delta(change: readonly Uint8Array[], writers: readonly number[], into?: Into): Map<number, Uint8Array> {
    const untouched = checkWriters(writers, this)
    return this.#complete(change, new Map(untouched.map((position) => [position, 'zero'])), into)
  }

  write(symbols: Symbols, data: readonly Uint8Array[], writers: readonly number[]): Map<number, Uint8Array> {
    return this.#complete(data, this.rebuild(symbols, checkWriters(writers, this)))
  }

  complete(data: readonly Uint8Array[], pinned: Pins, into?: Into): Map<number, Uint8Array> {
    return this.#complete(data, pinned, into)
  }

  rebuild(symbols: Symbols, wanted: readonly number[]): Map<number, Uint8Array> {
    checkPositions(wanted, this.n)
    return byPosition(wanted, this.#read(symbols, 'symbol', wanted))
  }

  add(a: Uint8Array, b: Uint8Array): Uint8Array {
    return this.#addMultiple(a, b, 1)
  }

  subtract(a: Uint8Array, b: Uint8Array): Uint8Array {
    return this.#addMultiple(a, b, this.field.negate(1))
  }

  get #slackColumns(): number {
    return this.#generator.columns - this.k
  }

  #read(symbols: Symbols, kind: 'data' | 'symbol', wanted: readonly number[], into?: Into): Uint8Array[] {
    const known = positionsOf(symbols, this.n)
    if (known.length < this.r) {
      throw new InvalidSymbolsError(`A read needs r = ${this.r} symbols, but got ${known.length}.`)
    }
    const byteLength = checkBuffers(this.field, [...symbols.values()])
    const { sources, matrix } = planRead(this.#generator, known, kind, wanted)
    const inputs = sources.map(({ index }) => symbols.get(index) as Uint8Array)
    return this.#multiply(matrix, inputs, byteLength, into)
  }

  #complete(
    data: readonly Uint8Array[],
    pins: Pins,
    into?: Into,
    slack: readonly Uint8Array[] = [],
  ): Map<number, Uint8Array> {
    checkColumns(data, this.k, 'data')
    const positions = positionsOf(pins, this.n)
    if (positions.length > this.#slackColumns) {
      throw new InvalidSymbolsError(
        `The slack of this code can pin ${this.#slackColumns} symbols, but got ${positions.length}.`,
      )
    }
    const zeros = positions.filter((position) => pins.get(position) === 'zero')
    const pinned = positions.filter((position) => pins.get(position) !== 'zero')
    const pinAt = (position: number): Uint8Array => pins.get(position) as Uint8Array
    const columns = [...data, ...slack]
    const byteLength = checkBuffers(this.field, [...columns, ...pinned.map(pinAt)])
    const wanted = otherPositions(positions, this.n)
    const { sources, matrix } = planWrite(this.#generator, this.k, zeros, pinned, wanted)
    const inputs = sources.map(({ kind, index }) =>
      kind === 'symbol' ? pinAt(index) : (columns[index] ?? this.#draw(byteLength)),
    )
    return byPosition(wanted, this.#multiply(matrix, inputs, byteLength, into))
  }

  #multiply(matrix: Matrix, inputs: Uint8Array[], byteLength: number, into?: Into): Uint8Array[] {
    if (into === undefined) return this.kernel.multiply(matrix, inputs, byteLength)
    checkInto(into, matrix.rows, byteLength)
    const results = this.kernel.multiply(matrix, inputs, byteLength, into)
    // A caller's own kernel may ignore `into` and return fresh buffers.
    for (const [row, result] of results.entries()) if (result !== into[row]) into[row]?.set(result)
    return [...into]
  }

  #draw(byteLength: number): Uint8Array {
    const slack = new Uint8Array(byteLength)
    this.field.draw(slack, this.#random)
    return slack
  }

  #addMultiple(a: Uint8Array, b: Uint8Array, factor: number): Uint8Array {
    const matrix = { field: this.field, rows: 1, columns: 2, cells: Uint16Array.of(1, factor) }
    return this.kernel.multiply(matrix, [a, b], checkBuffers(this.field, [a, b]))[0] as Uint8Array
  }
}

function byPosition(positions: readonly number[], symbols: readonly Uint8Array[]): Map<number, Uint8Array> {
  return new Map(positions.map((position, index) => [position, symbols[index] as Uint8Array]))
}
