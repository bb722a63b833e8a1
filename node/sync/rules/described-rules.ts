// A folder's rules in a form that another member can apply without the folder's disk.

import ignore from 'ignore'
import { keyedHash } from '../../../protocol/sealing/cipher.ts'
import { attempt } from '../errors.ts'
import { ancestorsOf, foldCase } from '../plan/names.ts'
import { DEFAULT_PATTERNS } from './defaults.ts'

/** Of each list. */
const MAX_RULES = 512
const MAX_PATTERN_LENGTH = 256
/** Each further wildcard multiplies the time that a pattern can take to fail on a long name. */
const MAX_WILDCARDS = 2
const HASH_BYTES = 12

export interface Rules {
  ignoresCase: boolean
  excludedPaths: string[]
  excludedPatterns: string[]
  ignorePatterns: string[]
}

export const NO_RULES: Rules = {
  ignoresCase: false,
  excludedPaths: [],
  excludedPatterns: [],
  ignorePatterns: [],
}

/**
 * Excluded paths become hashes, since such a name may be the very thing that is to stay on this laptop. Rules beyond the
 * bounds are left off. The folder still applies them to what it is offered.
 */
export function describeRules(rules: Rules, salt: string): Rules {
  const { ignoresCase } = rules
  return {
    ignoresCase,
    excludedPaths: rules.excludedPaths.slice(0, MAX_RULES).map((path) => hashOf(path, ignoresCase, salt)),
    excludedPatterns: withinBounds(rules.excludedPatterns),
    ignorePatterns: withinBounds(rules.ignorePatterns),
  }
}

/** Whether rules that `describeRules` gave leave a path out. They come from outside, so the bounds are applied again. */
export function testOfRules(rules: Rules, salt: string): (path: string, isFolder: boolean) => boolean {
  const { ignoresCase } = rules
  const hashes = new Set(rules.excludedPaths)
  const matchers = [
    withinBounds(rules.excludedPatterns),
    [...DEFAULT_PATTERNS, ...withinBounds(rules.ignorePatterns)],
  ]
    .filter((patterns) => patterns.length > 0)
    .map((patterns) => ignore({ ignorecase: ignoresCase, allowRelativePaths: true }).add(patterns))
  const isExcluded = (path: string) => hashes.has(hashOf(path, ignoresCase, salt))
  return (path, isFolder) =>
    (hashes.size > 0 && [...ancestorsOf(path), path].some(isExcluded)) ||
    matchers.some((matcher) => attempt(() => matcher.ignores(isFolder ? `${path}/` : path)))
}

export function ruleBytesOf({ excludedPaths, excludedPatterns, ignorePatterns }: Rules): number {
  return Buffer.byteLength([...excludedPaths, ...excludedPatterns, ...ignorePatterns].join('\n'))
}

function withinBounds(patterns: string[]): string[] {
  const isPlain = (pattern: string) =>
    pattern.length <= MAX_PATTERN_LENGTH && (pattern.match(/\*+/g)?.length ?? 0) <= MAX_WILDCARDS
  return patterns.filter(isPlain).slice(0, MAX_RULES)
}

function hashOf(path: string, ignoresCase: boolean, salt: string): string {
  const hash = keyedHash(Buffer.from(salt), 'excluded', ignoresCase ? foldCase(path) : path)
  return hash.toString('base64url', 0, HASH_BYTES)
}
