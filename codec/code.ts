import type { Field, RandomSource } from './fields/field.ts'
import type { Construction } from './generator.ts'
import type { Kernel } from './kernels/kernel.ts'
import type { CodeParameters } from './parameters.ts'

/** Position (0 to n − 1) to bytes, all of one length. */
export type Symbols = ReadonlyMap<number, Uint8Array>

/** Symbols that must keep their value. `'zero'` is a symbol of zeros that costs no multiplication. */
export type Pins = ReadonlyMap<number, Uint8Array | 'zero'>

/** A buffer for each result, in rising order of position or column. None may overlap another, or an input. */
export type Into = readonly Uint8Array[]

export interface CodeOptions {
  /** Where slack comes from. The default is Web Crypto; secrecy is only as good as this source. */
  random?: RandomSource | undefined
  /** The default is the SIMD kernel where it can run, and otherwise `referenceKernel`. */
  kernel?: Kernel | undefined
}

/**
 * Turns k columns of data into n symbols, of which any r read and any w write.
 * Results are fresh buffers that the caller owns, unless it gives `into`. Inputs are never changed or kept.
 */
export interface ReadWriteCode extends Readonly<CodeParameters> {
  readonly field: Field
  /** The kernel in use. Its `name` tells which. */
  readonly kernel: Kernel
  readonly construction: Construction

  /** A copy of the matrix M: n rows, each with k data cells and then the slack cells. */
  generator(): number[][]

  /** The initial state: n symbols. The slack is random unless given, which gives up secrecy. */
  encode(data: readonly Uint8Array[], slack?: readonly Uint8Array[], into?: Into): Uint8Array[]

  /** The k columns, from any r symbols. It trusts them: a faulty symbol gives wrong data and no error. */
  decode(symbols: Symbols, into?: Into): Uint8Array[]

  /**
   * The differential write: the γ for each of at least w writers to `add` to its symbol, so that the
   * data changes by `change` (new minus old). All must add theirs, once each, or reads return garbage.
   *
   * **γ is not secret.** With exactly w writers it is a fixed linear function of `change`, and at k = 1
   * any one writer can compute `change` from its own γ. So can anyone who sees a symbol before and after
   * a write. Encrypt the data first, with a fresh nonce for each write.
   */
  delta(change: readonly Uint8Array[], writers: readonly number[], into?: Into): Map<number, Uint8Array>

  /**
   * The plain write: from any r `symbols`, the values that replace those of at least w writers, so that
   * the codeword holds `data`. An old and a new value together leak what γ does: see `delta`.
   */
  write(symbols: Symbols, data: readonly Uint8Array[], writers: readonly number[]): Map<number, Uint8Array>

  /**
   * The unpinned symbols of a codeword that holds `data` and agrees with up to r − k pinned symbols.
   * The freedom that is left is drawn at random. A pin that is not itself random weakens secrecy.
   */
  complete(data: readonly Uint8Array[], pinned: Pins, into?: Into): Map<number, Uint8Array>

  /** The symbols at `wanted`, from any r symbols. */
  rebuild(symbols: Symbols, wanted: readonly number[]): Map<number, Uint8Array>

  /** a + b, such as a symbol plus its γ. In GF(2), GF(256) and GF(65536) this is XOR. */
  add(a: Uint8Array, b: Uint8Array): Uint8Array

  /** a − b, such as a new column minus the old one. In GF(2), GF(256) and GF(65536) this too is XOR. */
  subtract(a: Uint8Array, b: Uint8Array): Uint8Array
}
