// Each parser throws InvalidInputError, whose message is advice.
import { InvalidInputError } from '../../protocol/errors.ts'
import { AMOUNT, parseAmount } from './numbers.ts'
import { tidied } from './text.ts'

const HOUR_MS = 3_600_000
const DAY_MS = 24 * HOUR_MS
const UNITS: [name: RegExp, ms: number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, HOUR_MS],
  [/^(d|days?)$/, DAY_MS],
  [/^(w|wks?|weeks?)$/, 7 * DAY_MS],
  [/^(mo|months?)$/, 30 * DAY_MS],
  [/^(y|yrs?|years?)$/, 365 * DAY_MS],
]
const PART = new RegExp(`(${AMOUNT}) ?([a-z]*)(?:,? (?:and )?)?`, 'gy')
const NOTHING = /^(none|off)$/i
const MOMENT = /^\d{4}-\d\d-\d\dT\d\d:\d\d/

/** Milliseconds, unless the text has a unit. */
export function parseDelay(typed: string): number {
  const ms = NOTHING.test(tidied(typed)) ? 0 : durationOf(typed, 1)
  if (Number.isFinite(ms)) return ms
  throw new InvalidInputError('give a time such as 50, 50ms or 0.2s')
}

/** Hours from `nowMs`: a length of time, which needs a unit, or a moment in ISO 8601. */
export function parseValidHours(typed: string, nowMs: number): number {
  const text = tidied(typed)
  const ms = MOMENT.test(text) ? Date.parse(text) - nowMs : durationOf(text, Number.NaN)
  if (ms >= 0) return ms / HOUR_MS
  throw new InvalidInputError(ms < 0 ? 'that time has passed' : 'give a time such as 30m, 12h or 7d')
}

/** Whole days. */
export function parseDays(typed: string): number {
  const days = NOTHING.test(tidied(typed)) ? 0 : durationOf(typed, DAY_MS) / DAY_MS
  if (Number.isSafeInteger(days)) return days
  throw new InvalidInputError('give a whole number of days, such as 30, 30d or 2 weeks')
}

/** Days between two times that something is done, or 0 for never. */
export function parseInterval(typed: string): number {
  const text = tidied(typed)
    .replace(/^every (?=\d)/i, '')
    .replace(/^every /i, '1 ')
  return /^never$/i.test(text) ? 0 : parseDays(text)
}

/** In milliseconds, or NaN. Parts add up, as in `1h 30m`. A number that stands alone counts `bareMs` each. */
function durationOf(typed: string, bareMs: number): number {
  const text = tidied(typed).toLowerCase()
  const parts = [...text.matchAll(PART)]
  if (parts.length === 0 || parts.map(([whole]) => whole).join('') !== text) return Number.NaN
  let total = 0
  for (const [, amount = '', unit = ''] of parts) {
    const unitMs = unit === '' && parts.length === 1 ? bareMs : UNITS.find(([name]) => name.test(unit))?.[1]
    total += parseAmount(amount) * (unitMs ?? Number.NaN)
  }
  // Or 0.07 s would be a little more than 70 ms.
  return Number(total.toFixed(3))
}
