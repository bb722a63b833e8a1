import { InvalidCodeError } from './errors.ts'

export interface CodeParameters {
  /** Columns of data. */
  k: number
  /** Symbols that a read needs. */
  r: number
  /** Symbols that a write changes. */
  w: number
  /** Symbols in all. */
  n: number
}

/** Each symbol needs a non-zero element of GF(256) to itself. */
export const MAX_SYMBOLS = 255

/** The same for GF(65536), the largest field. */
export const MAX_SYMBOLS_ANY_FIELD = 65_535

export function formatParameters({ k, r, w, n }: CodeParameters): string {
  return `(${k}, ${r}, ${w}, ${n})`
}

/** Throws an `InvalidCodeError` unless this is a perfect code (r + w = k + n) with n ≤ 255. */
export function checkParameters(parameters: CodeParameters): void {
  checkBounds(parameters, MAX_SYMBOLS)
  const { k, r, w, n } = parameters
  if (r + w > k + n) {
    const reason = `r + w must equal k + n, but ${r + w} > ${k + n}, so it writes more symbols than it needs to`
    throw refusal(parameters, MAX_SYMBOLS, reason)
  }
}

/** The bounds of Theorem 1, which every code obeys, perfect or not. */
export function checkBounds(parameters: CodeParameters, maxSymbols: number): void {
  if (typeof parameters !== 'object' || parameters === null) {
    throw new InvalidCodeError('A code needs its parameters, such as { k: 2, r: 3, w: 4, n: 5 }.')
  }
  const reason = brokenBound(parameters, maxSymbols)
  if (reason !== undefined) throw refusal(parameters, maxSymbols, reason)
}

function brokenBound(parameters: CodeParameters, maxSymbols: number): string | undefined {
  for (const name of ['k', 'r', 'w', 'n'] as const) {
    const value = parameters[name]
    if (typeof value !== 'number') return `${name} must be a number, but its type is ${typeof value}`
    if (!Number.isInteger(value) || value < 1) return `${name} must be a whole number of at least 1`
  }
  const { k, r, w, n } = parameters
  if (n > maxSymbols) return `n must be at most ${maxSymbols}`
  if (r > n) return 'r must be at most n'
  if (w > n) return 'w must be at most n'
  if (r < k) return 'r must be at least k'
  if (w < k) return 'w must be at least k'
  if (r + w < k + n) {
    return `r + w must be at least k + n, but ${r + w} < ${k + n}, so a read could miss part of a write`
  }
  return undefined
}

function refusal(parameters: CodeParameters, maxSymbols: number, reason: string): InvalidCodeError {
  const n = clamp(parameters.n, 1, maxSymbols)
  const k = clamp(parameters.k, 1, n)
  const r = clamp(parameters.r, k, n)
  const nearby = formatParameters({ k, r, w: k + n - r, n })
  return new InvalidCodeError(
    `Cannot use (k, r, w, n) = ${formatParameters(parameters)}: ${reason}. A valid code nearby is ${nearby}.`,
  )
}

function clamp(value: number, least: number, most: number): number {
  return Math.min(most, Math.max(least, Math.round(Number(value)) || least))
}
