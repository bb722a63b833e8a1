import { InvalidSymbolsError } from './errors.ts'
import type { Field } from './fields/field.ts'
import { otherPositions } from './positions.ts'

export function checkColumns(columns: readonly Uint8Array[], count: number, what: string): void {
  if (!Array.isArray(columns)) {
    throw new InvalidSymbolsError(`The ${what} must be an array with one Uint8Array for each column.`)
  }
  if (columns.length !== count) {
    throw new InvalidSymbolsError(`This code takes ${count} columns of ${what}, but got ${columns.length}.`)
  }
}

/** Returns the length that all the buffers share. */
export function checkBuffers(field: Field, buffers: readonly Uint8Array[]): number {
  const byteLength = buffers[0]?.length ?? 0
  for (const buffer of buffers) {
    // Not `instanceof`, which refuses arrays from another realm, such as a test runner's sandbox.
    if (buffer?.[Symbol.toStringTag] !== 'Uint8Array') {
      throw new InvalidSymbolsError('Each column and each symbol must be a Uint8Array.')
    }
    if (buffer.length !== byteLength) {
      throw new InvalidSymbolsError(
        `Columns and symbols must all have one length, but got ${byteLength} and ${buffer.length} bytes.`,
      )
    }
    if (byteLength % field.elementBytes !== 0) {
      throw new InvalidSymbolsError(
        `An element of ${field.name} takes 2 bytes, so a length of ${byteLength} must be padded to be even.`,
      )
    }
    field.checkElements?.(buffer)
  }
  return byteLength
}

export function checkInto(into: readonly Uint8Array[], count: number, byteLength: number): void {
  const fits = (buffer: Uint8Array) =>
    buffer?.[Symbol.toStringTag] === 'Uint8Array' && buffer.length === byteLength
  if (!Array.isArray(into) || into.length !== count || ![...into].every(fits)) {
    throw new InvalidSymbolsError(
      `The results need an array of ${count} Uint8Arrays of ${byteLength} bytes each.`,
    )
  }
}

/** Returns the keys of `symbols` in rising order, so that a plan is found again whatever order they came in. */
export function positionsOf(symbols: ReadonlyMap<number, unknown>, n: number): number[] {
  if (typeof symbols?.get !== 'function') {
    throw new InvalidSymbolsError('Symbols must come as a Map from position to bytes.')
  }
  const positions = [...symbols.keys()]
  for (const position of positions) checkPosition(position, n)
  return positions.sort((a, b) => a - b)
}

export function checkPositions(positions: readonly number[], n: number): void {
  if (!Array.isArray(positions)) throw new InvalidSymbolsError('Positions must come as an array of numbers.')
  const seen = new Uint8Array(n)
  for (const position of positions) {
    checkPosition(position, n)
    if (seen[position]) throw new InvalidSymbolsError(`Position ${position} is given twice.`)
    seen[position] = 1
  }
}

function checkPosition(position: number, n: number): void {
  if (!Number.isInteger(position) || position < 0 || position >= n) {
    const shown = typeof position === 'string' ? `the string "${position}"` : position
    throw new InvalidSymbolsError(`A position must be a whole number from 0 to ${n - 1}, but got ${shown}.`)
  }
}

/** Returns the positions that a write to `writers` leaves untouched. */
export function checkWriters(writers: readonly number[], { w, n }: { w: number; n: number }): number[] {
  checkPositions(writers, n)
  if (writers.length < w) {
    throw new InvalidSymbolsError(`A write needs w = ${w} writers, but got ${writers.length}.`)
  }
  return otherPositions(writers, n)
}
