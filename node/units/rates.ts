import type { RateLimits } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { MIN_RATE_LIMIT } from '../../protocol/limits.ts'
import { checkLimits } from '../../protocol/traffic/rate-limit.ts'
import { AMOUNT, parseAmount } from './numbers.ts'
import { tidied } from './text.ts'

const NO_LIMIT = /^(none|no limit|unlimited|off|null)$/i
const RATE = new RegExp(
  `^(?<amount>${AMOUNT}) ?(?:(?<prefix>[kmgt])(?<binary>i)?)?(?<unit>bits?|bytes?|b)?(?<perSecond> ?/ ?s(?:ec)?|ps| (?:a|per) second)?$`,
  'i',
)
/** `config` prints each limit a second time, in bits. */
const RESTATEMENT = / \([\d.]+ [kMGT]?bit\/s\)$/
/** The lowest rate is printed as 7.8 KiB/s, which is a little less than it. */
const MIN_RATE_AS_PRINTED = Math.round(Number((MIN_RATE_LIMIT / 1024).toFixed(1)) * 1024)

/** Bytes a second, from a rate as people type it. `none` gives Infinity. An error's message is advice. */
export function parseRate(typed: string): number {
  const text = tidied(typed).replace(RESTATEMENT, '')
  if (NO_LIMIT.test(text)) return Infinity
  const { amount = '', prefix = '', binary, unit = '', perSecond = '' } = RATE.exec(text)?.groups ?? {}
  const power = prefix === '' ? 0 : 'kmgt'.indexOf(prefix.toLowerCase()) + 1
  const bytesPerUnit = (binary ? 1024 : 1000) ** power / (meansBits(prefix, unit, perSecond) ? 8 : 1)
  const rate = Math.round(parseAmount(amount, prefix === '') * bytesPerUnit)
  if (!Number.isSafeInteger(rate))
    throw new InvalidInputError('give a rate such as 500k, 1.5MB or 5mbit, or "none"')
  if (rate === MIN_RATE_AS_PRINTED) return MIN_RATE_LIMIT
  if (rate >= MIN_RATE_LIMIT) return rate
  throw new InvalidInputError(
    `that is ${rate} bytes a second; give at least ${MIN_RATE_LIMIT} (64 kbit/s), or "none" for no limit`,
  )
}

/** Whether a value from a file or a caller is a rate that a node can work with, in bytes a second. */
export function isRate(value: unknown): value is number {
  return typeof value === 'number' && value >= MIN_RATE_LIMIT
}

/** Checks `change`. A limit that it leaves out stays as in `old`. */
export function mergeLimits(old: RateLimits, change: RateLimits): RateLimits {
  if (typeof change !== 'object' || change === null)
    throw new InvalidInputError('give the limits as { uploadLimit, downloadLimit }')
  checkLimits(change)
  return {
    uploadLimit: change.uploadLimit ?? old.uploadLimit,
    downloadLimit: change.downloadLimit ?? old.downloadLimit,
  }
}

/** JSON has no Infinity, so files and reports leave out a rate that has no limit. */
export function finiteOrAbsent(rate: number | undefined): number | undefined {
  return rate === Infinity ? undefined : rate
}

/** `Mb` and `mbps` are bits. `mb` is bytes, because whoever types all in lower case means MB by it. */
function meansBits(prefix: string, unit: string, perSecond: string): boolean {
  if (unit === 'b') return perSecond === 'ps' || prefix !== prefix.toLowerCase()
  return /^bit/i.test(unit)
}
