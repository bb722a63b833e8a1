import { lstatSync, readFileSync, statSync } from 'node:fs'
import ignore from 'ignore'
import { isWithin } from '../../../protocol/names.ts'
import { MAX_IGNORE_FILE_BYTES } from '../limits.ts'
import { foldCase } from '../plan/names.ts'

/** What a system leaves in any folder that was looked at. It does not keep a deleted folder alive. */
export const SYSTEM_LITTER = ['.DS_Store', 'Thumbs.db', 'ehthumbs.db', 'desktop.ini']

const DEFAULTS = [
  ...SYSTEM_LITTER,
  ...['._*', 'Icon[\r]', '.Spotlight-V100', '.Trashes', '.fseventsd', '.TemporaryItems'],
  ...['$RECYCLE.BIN', 'System Volume Information'],
  ...['/lost+found', '.Trash-*', '.nfs[0-9a-f]*', '.fuse_hidden*'],
  ...['*~', '*.sw[nop]', '.*.sw[a-x]', '.#*', '\\#*#', '*.kate-swp', '.goutputstream-*', '*___jb_*___'],
  ...['~$*', '.~lock.*#', '*.tmp', '*.crdownload'],
]

/** Differs whenever the file has changed. It is empty if there is no such file. */
export function stampOf(file: string): string {
  // A dangling link is an error. Taking it for no rules would upload all that they leave out.
  const stats = lstatSync(file, { throwIfNoEntry: false }) && statSync(file)
  if (stats && !(stats.isFile() && stats.size <= MAX_IGNORE_FILE_BYTES)) {
    throw new Error(`it must be a file of at most ${MAX_IGNORE_FILE_BYTES} bytes`)
  }
  return stats ? [stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : ''
}

export function readPatterns(file: string): string[] {
  if (stampOf(file) === '') return []
  const lines = decode(readFileSync(file)).split(/\r*\n|\r/)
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

/** The defaults come first, so that a `!` pattern can bring any of them back. */
export function ignoreRules(patterns: string[], exclude: string[], ignoresCase: boolean) {
  const matcher = ignore({ ignorecase: ignoresCase, allowRelativePaths: true }).add(DEFAULTS).add(patterns)
  const fold = ignoresCase ? foldCase : String
  return (path: string, isFolder: boolean) =>
    exclude.some((folder) => isWithin(fold(folder), fold(path))) ||
    matcher.ignores(isFolder ? `${path}/` : path)
}

function decode(bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2)
  const isMarked = mark === 'fffe' || mark === 'feff'
  if (!isMarked && !bytes.includes(0)) return bytes.toString('utf8')
  const isBigEndian = isMarked ? mark === 'feff' : bytes.indexOf(0) % 2 === 0
  const text = new TextDecoder(isBigEndian ? 'utf-16be' : 'utf-16le').decode(bytes)
  // `>>` appends in the shell's encoding, whatever the file's is. That leaves newlines that do not decode.
  const isMixed = isMarked
    ? bytes.at(-1) === 0x0a && !text.endsWith('\n')
    : bytes.toString('latin1').split('\n').length !== text.split('\n').length
  if (isMixed) throw new Error('it mixes two encodings; save the file as UTF-8')
  return text
}
