import { checkWriters } from './arguments.ts'
import type { ReadWriteCode, Symbols } from './code.ts'
import { InvalidCodeError, InvalidSymbolsError } from './errors.ts'

export interface CodeSwitch {
  from: ReadWriteCode
  to: ReadWriteCode
  /** Any r symbols of the old codeword. */
  symbols: Symbols
  /** At least w′ positions of the new code. */
  writers: readonly number[]
  /** The k′ columns that the new codeword holds, as long as the old ones. The default is the old data. */
  data?: readonly Uint8Array[] | undefined
}

/**
 * The Chameleon switch (Theorem 6): the writers' symbols under the new code. Every other symbol is valid
 * under it as it is. A position that the old code lacks and that is no writer counts as all zeros.
 *
 * Symbols that are kept reveal what they did before, so the new code's secrecy holds only after a
 * refresh: a `delta` of zeros to all n′ symbols.
 */
export function switchCode({ from, to, symbols, writers, data }: CodeSwitch): Map<number, Uint8Array> {
  if (from.field.name !== to.field.name) {
    throw new InvalidCodeError(`A switch keeps its field, but got ${from.field.name} and ${to.field.name}.`)
  }
  if (data === undefined && from.k !== to.k) {
    throw new InvalidSymbolsError(`A switch from k = ${from.k} to k = ${to.k} needs the new columns as data.`)
  }
  const untouched = checkWriters(writers, to)
  const kept = from.rebuild(
    symbols,
    untouched.filter((position) => position < from.n),
  )
  const pins = new Map(untouched.map((position) => [position, kept.get(position) ?? ('zero' as const)]))
  return to.complete(data ?? from.decode(symbols), pins)
}
