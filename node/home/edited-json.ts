import type { ParseError } from 'jsonc-parser'
import { decodeText } from '../units/text.ts'

/** By the parser's name for the mistake. */
const CAUSES: Record<string, string> = {
  CommaExpected: 'a comma is missing before this',
  ColonExpected: 'a colon is missing',
  ValueExpected: 'a value is missing',
  PropertyNameExpected: 'a name in double quotes is missing',
  CloseBraceExpected: 'a closing } is missing',
  CloseBracketExpected: 'a closing ] is missing',
  EndOfFileExpected: 'something follows the last }',
  UnexpectedEndOfString: 'a closing double quote is missing',
  UnexpectedEndOfComment: 'a comment does not end',
  InvalidEscapeCharacter: 'a backslash must be doubled',
  InvalidNumberFormat: 'a number is wrong',
  UnexpectedEndOfNumber: 'a number is wrong',
}

/** JSON as a person may have saved it: with comments, trailing commas, or as UTF-16. A rejection names line and cause. */
export async function parseEditedJson(bytes: Buffer): Promise<unknown> {
  if (isGarbled(bytes)) throw new Error('it has bytes that are not text')
  const text = plainText(bytes)
  const failure = (offset: number, cause: string) =>
    new Error(`line ${text.slice(0, offset).split(/\r*\n|\r/).length}: ${cause}`)
  if (text.trim() === '') throw new Error('it is empty')
  if (text.includes('\ufffd'))
    throw failure(text.indexOf('\ufffd'), 'it is not UTF-8; save the file as UTF-8')
  try {
    return JSON.parse(text)
  } catch {
    // Loaded here alone, so that no ordinary command pays for it.
    const { parse, printParseErrorCode } = (await import('jsonc-parser')).default
    const errors: ParseError[] = []
    const value: unknown = parse(text, errors, { allowTrailingComma: true })
    const [first] = errors
    if (!first) return value
    const found = JSON.stringify(text.slice(first.offset, first.offset + Math.min(first.length, 20)))
    const otherwise = `${found} is not JSON, in which text stands in plain double quotes`
    throw failure(first.offset, CAUSES[printParseErrorCode(first.error)] ?? otherwise)
  }
}

/** Whether no editor would have saved these bytes. */
export function isGarbled(bytes: Buffer): boolean {
  const text = plainText(bytes)
  // A run of zeros makes any text pass for UTF-16.
  return /[^\P{Cc}\t\n\r]/u.test(text) || (bytes.includes(0) && !/^\s*[{/]/.test(text))
}

/** Without byte-order marks, and the Ctrl-Z with which DOS ends a file. */
function plainText(bytes: Buffer): string {
  const text = (decodeText(bytes) ?? bytes.toString()).replace(/^\ufeff+/, '')
  return text.endsWith('\x1a') ? text.slice(0, -1) : text
}
