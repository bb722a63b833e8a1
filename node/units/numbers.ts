// Each parser throws InvalidInputError, whose message is advice.
import { InvalidInputError } from '../../protocol/errors.ts'
import { tidied } from './text.ts'

/** Digits with their marks, as a part of a larger pattern. */
export const AMOUNT = String.raw`[.,]?\d(?:[\d.,'’_]| (?=\d))*`
export const UP_TO_MAX = `from 0 to ${Number.MAX_SAFE_INTEGER}`

/** Thousands, or India's lakhs, and then perhaps a fraction after another mark. */
const GROUPED =
  /^(?<whole>[1-9]\d{0,2}(?<mark>[.,'’_ ])(?:\d{2,3}\k<mark>)*\d{3})(?:(?!\k<mark>)[.,](?<fraction>\d+))?$/
const DECIMAL = /^(\d+[.,]?\d*|[.,]\d+)$/

/**
 * A number with either decimal mark and any grouping, or NaN. `1,500` and `1.500` mean 1.5 to some and 1500 to others, so
 * they are refused unless one reading is absurd. `isWhole` says that a fraction would be.
 */
export function parseAmount(text: string, isWhole = false): number {
  const asDecimal = DECIMAL.test(text) ? Number(text.replace(',', '.')) : Number.NaN
  const { whole, mark, fraction = '0' } = GROUPED.exec(text)?.groups ?? {}
  if (whole === undefined) return asDecimal
  const asGrouped = Number(`${whole.replace(/\D/g, '')}.${fraction}`)
  if (Number.isNaN(asDecimal)) return asGrouped
  // The dashboard prints sizes up to 1,024 KiB.
  if (mark === ',' && (isWhole || asGrouped <= 1024 || whole.endsWith('000'))) return asGrouped
  if (mark === '.' && !isWhole && !whole.endsWith('0')) return asDecimal
  throw new InvalidInputError(`that may mean ${asDecimal} or ${asGrouped}; write one of those`)
}

/** `noun` may follow the number, as in `5 peers`. */
export function parseCount(typed: string, noun = ''): number {
  const [, amount = ''] =
    new RegExp(`^\\+?(${AMOUNT})${noun && `(?: ?${noun}s?)?`}$`, 'i').exec(tidied(typed)) ?? []
  const count = parseAmount(amount, true)
  if (Number.isSafeInteger(count)) return count
  throw new InvalidInputError(`give a whole number ${UP_TO_MAX}`)
}

/** As `ls` prints it, `v3`, or as the other commands do, `version 3`. */
export function parseVersion(typed: string): number {
  return parseCount(tidied(typed).replace(/^(version|v|#) ?|[,;]$/gi, ''))
}

/** A bare number up to 1 is a share, and a larger one a percentage. */
export function parseShare(typed: string): number {
  const [, amount = '', percent] = /^([\d.,]+) ?(%|per ?cent)?$/i.exec(tidied(typed)) ?? []
  const digits = amount.replace(',', '.')
  const share = Number(percent || Number(digits) > 1 ? `${digits}e-2` : digits)
  if (share > 0 && share <= 1) return share
  throw new InvalidInputError('give a share above 0 and up to 100%, such as 0.9, 90 or 90%')
}

/** A port, alone or in the loopback address that has it. */
export function parsePort(typed: string): number {
  const address = /^(?:http:\/\/)?(?:localhost|127\.0\.0\.1)?:(\d+)(?:\/.*)?$/i.exec(tidied(typed))
  if (!address && tidied(typed).includes(':'))
    throw new InvalidInputError('give only a port; the address is always 127.0.0.1')
  return parseCount(address?.[1] ?? typed)
}
