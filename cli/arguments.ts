import { InvalidArgumentError, Option } from 'commander'
import { parseCode } from '../node/units/codes.ts'
import { parseDays, parseDelay, parseInterval, parseValidHours } from '../node/units/durations.ts'
import { parseCount, parsePort, parseShare, parseVersion } from '../node/units/numbers.ts'
import { parsePath } from '../node/units/paths.ts'
import { parseRate } from '../node/units/rates.ts'
import { parseSize } from '../node/units/sizes.ts'
import { tidied, unquoted } from '../node/units/text.ts'

/** What messages and the manual print in the place of a value. */
const VALUE_PLACEHOLDER = /^([A-Z]|PORT|RATE|SIZE|TIME|k,r,w,n|<.+>)$/

export const countOf = (noun: string) => forCommander((typed) => parseCount(typed, noun))
export const versionNumber = forCommander(parseVersion)
export const byteCount = forCommander(parseSize)
/** Gives Infinity for `none`. */
export const bytesPerSecond = forCommander(parseRate)
export const milliseconds = forCommander(parseDelay)
export const validHours = forCommander((typed) => parseValidHours(typed, Date.now()))
export const wholeDays = forCommander(parseDays)
export const daysBetween = forCommander(parseInterval)
export const shareOfTime = forCommander(parseShare)
export const portNumber = forCommander(parsePort)
export const codeParameters = forCommander(parseCode)

/** An empty path is usually an unset shell variable, and would mean the current folder. */
export function nonEmptyPath(typed: string): string {
  if (typed === '') throw new InvalidArgumentError('Give a path.')
  return parsePath(typed)
}

export function memberName(typed: string): string {
  return unquoted(typed)
}

/** For an option or argument that takes several. Lists are printed with commas, which no member's name has. */
export function memberNames(typed: string, earlier: string[] = []): string[] {
  const names = unquoted(typed)
    .split(/[,\s]+/)
    .map(memberName)
    .filter((name) => name !== '')
  // An empty name is usually an unset shell variable. It stays, to be refused.
  return [...earlier, ...(typed.trim() === '' ? [''] : names)]
}

/** Give it after `choices`, whose own parser knows only the exact spelling. */
export function oneOf(choices: readonly string[]): (typed: string) => string {
  return (typed) => {
    const choice = tidied(typed).toLowerCase()
    if (choices.includes(choice)) return choice
    throw new InvalidArgumentError(`Allowed choices are ${choices.join(', ')}.`)
  }
}

export function ifVersionOption(): Option {
  const description = 'only if the object is at this version; 0 means only if it is absent'
  return new Option('--if-version <version>', description).argParser(versionNumber).conflicts('recursive')
}

export function strictOption(): Option {
  return new Option('--strict', 'fail rather than give an unsettled version')
}

/** Pass its value through `chooseName`. */
export function nameOption(): Option {
  const description = "this laptop's name in the store: letters, digits, dots and dashes"
  return new Option('--name <name>', description).argParser(memberName)
}

export function listenOption(): Option {
  const description = 'where to listen, as host:port or a multiaddr; the port is remembered'
  return new Option('--listen <address>', description).default('/ip4/0.0.0.0/tcp/0')
}

/** Makes a sentence of a parser's advice. */
function forCommander<T>(parse: (typed: string) => T): (typed: string) => T {
  return (typed) => {
    try {
      return parse(typed)
    } catch (error) {
      const advice = (error as Error).message.replace(/^./, (first) => first.toUpperCase())
      throw new InvalidArgumentError(
        `${VALUE_PLACEHOLDER.test(typed) ? 'That is a placeholder. ' : ''}${advice}.`,
      )
    }
  }
}
