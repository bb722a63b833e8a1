import { InvalidArgumentError, Option } from 'commander'
import { parseRate } from '../node/units/rates.ts'
import type { CodeParameters } from '../protocol/api.ts'

export function wholeNumber(typed: string): number {
  if (/^\d+$/.test(typed) && Number.isSafeInteger(Number(typed))) return Number(typed)
  throw new InvalidArgumentError(`Give a whole number from 0 to ${Number.MAX_SAFE_INTEGER}.`)
}

/** Gives Infinity for `none`. */
export function bytesPerSecond(typed: string): number {
  try {
    return parseRate(typed)
  } catch (error) {
    throw new InvalidArgumentError(
      `${(error as Error).message.replace(/^./, (first) => first.toUpperCase())}.`,
    )
  }
}

export function milliseconds(typed: string): number {
  if (typed.trim().toLowerCase() === 'none') return 0
  const [, amount, unit] = /^(\d*\.?\d+)\s*(ms|s)?$/.exec(typed.trim().toLowerCase()) ?? []
  if (amount !== undefined) return Number(unit === 's' ? `${amount}e3` : amount)
  throw new InvalidArgumentError('Give a time such as 50, 50ms or 0.2s.')
}

/** An empty path is usually an unset shell variable, and would mean the current folder. */
export function nonEmptyPath(typed: string): string {
  if (typed === '') throw new InvalidArgumentError('Give a path.')
  return typed
}

export function codeParameters(typed: string): CodeParameters {
  const [k, r, w, n] = /^\d+(\s*,\s*\d+){3}$/.test(typed) ? typed.split(',').map(Number) : []
  if (k !== undefined && r !== undefined && w !== undefined && n !== undefined) return { k, r, w, n }
  throw new InvalidArgumentError('Give four whole numbers k,r,w,n, such as 2,3,4,5.')
}

export function ifVersionOption(): Option {
  const description = 'only if the object is at this version; 0 means only if it is absent'
  return new Option('--if-version <version>', description).argParser(wholeNumber).conflicts('recursive')
}

export function strictOption(): Option {
  return new Option('--strict', 'fail rather than give an unsettled version')
}

export function nameOption(): Option {
  const description = "this laptop's name in the store: letters, digits, dots and dashes"
  return new Option('--name <name>', description).makeOptionMandatory()
}

export function listenOption(): Option {
  const description = 'where to listen; the port is remembered'
  return new Option('--listen <multiaddr>', description).default('/ip4/0.0.0.0/tcp/0')
}
