import { existsSync, lstatSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { quoted } from '../../../protocol/names.ts'
import { decodeText } from '../../units/text.ts'
import { reasonOf } from '../errors.ts'
import { MAX_IGNORE_FILE_BYTES } from '../limits.ts'
import { IGNORE_FILE } from '../plan/names.ts'

/** Notepad and TextEdit add the ending unasked, and then hide it. Both files count. */
const NAMES = [IGNORE_FILE, `${IGNORE_FILE}.txt`]
const MISNAMED = [
  ...['rwmeshignore', 'rwmeshignore.txt', '.rwmesh-ignore', '.rwmesh_ignore', '.rwmesh.ignore'],
  ...['.rwmeshIgnore', '.RWMESHIGNORE', '.rwmeshignore.rtf', '.rwmeshignore.docx'],
]

export interface IgnoreLine {
  pattern: string
  file: string
  /** From 1. */
  line: number
}

/**
 * Differs whenever the directory's ignore files have changed. It throws if there is none, but a file that was meant for one.
 * `isShared` says that a file is other members' too, and so was not made for this one's rules.
 */
export function stampOfRules(directory: string, isShared: (name: string) => boolean): string {
  const stamp = NAMES.map((name) => naming(name, () => stampOf(join(directory, name)))).join('')
  const isThere = (name: string) => lstatSync(join(directory, name), { throwIfNoEntry: false })
  const misnamed = stamp === '' && MISNAMED.find((name) => isThere(name) && !isShared(name))
  if (misnamed)
    throw new Error(`${quoted(misnamed)} has no effect; save it as plain text named ${IGNORE_FILE}`)
  return stamp
}

export function hasIgnoreFile(directory: string): boolean {
  return [...NAMES, ...MISNAMED].some((name) => existsSync(join(directory, name)))
}

export function readRules(directory: string): IgnoreLine[] {
  return NAMES.flatMap((file) =>
    naming(file, () => readPatterns(join(directory, file))).map((pattern, at) => ({
      pattern,
      file,
      line: at + 1,
    })),
  )
}

export function readPatterns(file: string): string[] {
  if (stampOf(file) === '') return []
  const text = decodeText(readFileSync(file))
  if (text === undefined) throw new Error('it mixes two encodings; save the file as UTF-8')
  if (text.startsWith('{\\rtf')) throw new Error('it is rich text; save the file as plain text')
  const lines = text.split(/\r*\n|[\r\u2028\u2029]/)
  const bad = lines.findIndex((line) => /[\ufffd\0]/.test(line) && !line.startsWith('#'))
  // A wrong guess at the encoding would break a pattern, and sync would upload files that it should leave out.
  if (bad !== -1) throw new Error(`line ${bad + 1} is neither UTF-8 nor UTF-16; save the file as UTF-8`)
  // Joined files have a byte-order mark at each seam, and DOS ends a file with Ctrl-Z.
  return lines.map((line) =>
    line
      .replace(/^\ufeff+/, '')
      .replace('\x1a', '')
      .normalize('NFC'),
  )
}

/** Empty if there is no such file. */
function stampOf(file: string): string {
  // A dangling link is an error. Taking it for no rules would upload all that they leave out.
  const stats = lstatSync(file, { throwIfNoEntry: false }) && statSync(file)
  if (stats && !(stats.isFile() && stats.size <= MAX_IGNORE_FILE_BYTES)) {
    throw new Error(`it must be a file of at most ${MAX_IGNORE_FILE_BYTES} bytes`)
  }
  return stats ? [file, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : ''
}

function naming<T>(file: string, read: () => T): T {
  try {
    return read()
  } catch (cause) {
    throw new Error(`${file} cannot be used: ${reasonOf(cause)}`, { cause })
  }
}
