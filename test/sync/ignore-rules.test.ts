import { symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { readPatterns, readRules } from '../../node/sync/rules/ignore-file.ts'
import { LeavingOut } from '../../node/sync/rules/leaving-out.ts'
import { isPosix, useFolder } from '../cli/support.ts'

const folder = useFolder()
const TEXT = '名前\n*.log\n# a comment\n\n!keep.log\n/build/\nprivé\n!*.tmp\n'
const utf16 = (text) => Buffer.from(text, 'utf16le')
const ascii = TEXT.slice(TEXT.indexOf('*'))

test.each([
  ['plain', TEXT],
  ['with a byte-order mark', `\ufeff${TEXT}`],
  ['with CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['with CR', TEXT.replaceAll('\n', '\r')],
  ['with trailing spaces and no last newline', TEXT.replaceAll('\n', '  \n').trimEnd()],
  ['decomposed', TEXT.normalize('NFD')],
  ['as UTF-16', utf16(`\ufeff${TEXT.replaceAll('\n', '\r\n')}`)],
  ['as big-endian UTF-16', utf16(`\ufeff${TEXT}`).swap16()],
  ['as UTF-16 with no mark', utf16(TEXT)],
  ['as big-endian UTF-16 with no mark', utf16(TEXT).swap16()],
])('an ignore file saved %s means the same', (_, bytes) => {
  writeFileSync(join(folder, '.rwmeshignore'), bytes)
  const sources = { directory: folder, prefix: '', exclude: [], ignoresCase: false, isStored: () => false }
  const { leavesOut } = new LeavingOut({ ...sources, lines: readRules(folder) })
  const out = ['名前', 'a.log', 'sub/a.log', 'build/x', 'privé', 'sub/.DS_Store']
  const kept = ['keep.log', 'sub/build/x', 'build', 'A.LOG', '# a comment', 'a.tmp', 'a.swf']
  expect([...out, ...kept].filter((path) => leavesOut(path, false))).toEqual(out)
})

test.each([
  ['a code page', Buffer.from(ascii, 'latin1'), /line 6 is neither UTF-8 nor UTF-16/],
  ['UTF-8 with UTF-16 appended', Buffer.concat([Buffer.from('*.log\n'), utf16('secret\r\n')]), /UTF-8/],
  [
    'UTF-16 with UTF-8 appended',
    Buffer.concat([utf16('\ufeff*.log\r\n'), Buffer.from('secrets\n')]),
    /UTF-8/,
  ],
  ['rich text', '{\\rtf1\\ansi secret}', /rich text/],
  ['too much', '#'.repeat(2 ** 20 + 1), /at most/],
])('an ignore file with %s is refused rather than guessed at', (_, bytes, message) => {
  const file = join(folder, 'ignore')
  writeFileSync(file, bytes)
  expect(() => readPatterns(file)).toThrow(message)
})

test.runIf(isPosix)('a link to an ignore file that is away does not mean that there are no rules', () => {
  symlinkSync('away', join(folder, 'link'))
  expect(() => readPatterns(join(folder, 'link'))).toThrow(/no such file/)
})
