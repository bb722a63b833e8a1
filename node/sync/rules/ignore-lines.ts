import { homedir } from 'node:os'
import { isAbsolute, posix } from 'node:path'
import { expandHome } from '../../units/paths.ts'
import { unquoted } from '../../units/text.ts'
import { FOREIGN, insideFrom } from './exclusions.ts'
import { isOnDisk } from './on-disk.ts'

/** A backslash that separates folders, as against one that escapes the next character. */
const SEPARATOR = /(?<!^)\\(?![ [\]#!?])|^\\(?![ [\]#!?*])/g
const ALTERNATIVES = /^([^{}]*)\{([^{}]*,[^{}]*)\}([^{}]*)$/

export interface LineReading {
  /** In gitignore syntax. The first is the line itself, which keeps its meaning. */
  patterns: string[]
  /** The line as a path or pattern with slashes, without its `!`. */
  meant: string
  isNegation: boolean
  /** It names a place that is not in the folder. */
  isOutside: boolean
}

/** A line of an ignore file, as git reads it and as its author may have meant it. Undefined for a comment or a blank line. */
export function readLine(directory: string, line: string): LineReading | undefined {
  if (/^(#|\s*$)/.test(line)) return undefined
  const [, not = '', body = ''] = /^\s*(!?)(.*)$/s.exec(line) ?? []
  const slashed = unquoted(body.split(/\s#\s/)[0] ?? '').replace(SEPARATOR, '/')
  if (slashed === '' || body.startsWith('#'))
    return { patterns: [line], meant: line, isNegation: not !== '', isOutside: false }

  const path = slashed.includes('/') ? expandHome(slashed, homedir()) : slashed
  const isForeign = path !== slashed || FOREIGN.test(path)
  // To git, `/data/raw` begins at the top of the folder. It is a path of the system only if the folder has no `data`.
  const mayBeFull =
    isAbsolute(path) && /.\/./.test(path) && !isOnDisk(directory, path.split('/', 3).join('/'))
  const inside = isForeign || mayBeFull ? insideFrom(directory, directory, path) : undefined
  const isOutside = isForeign && !inside
  const meant = inside
    ? `/${inside}${path.endsWith('/') ? '/' : ''}`
    : posix.normalize(slashed.replace(/^\.\//, '/'))

  const [, before = '', choices, after = ''] = ALTERNATIVES.exec(meant) ?? []
  const others = [
    meant,
    meant.replace(/(?<!\\)[[\]]/g, '\\$&'),
    ...(choices?.split(',') ?? []).map((choice) => before + choice.trim() + after),
  ]
  const patterns = [line, ...others.map((pattern) => not + pattern.replace(/^[#!]/, '\\$&'))]
  return { patterns: [...new Set(patterns)], meant, isNegation: not !== '', isOutside }
}
