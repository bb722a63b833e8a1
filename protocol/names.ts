import { InvalidInputError } from './errors.ts'
import { MAX_NAME_BYTES, MAX_NAME_PART_BYTES } from './limits.ts'

// Line and paragraph separators and the direction overrides can forge a line of terminal output.
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/u

/** Makes any text safe to show on one line of a terminal. */
export function printable(text: string): string {
  return text.replace(new RegExp(UNPRINTABLE, 'gu'), (character) => `\\u${hex(character)}`)
}

/** Quotes a user's text for a message, cut short if it is long. */
export function quoted(text: string): string {
  const characters = [...text]
  return `"${printable(characters.length > 200 ? `${characters.slice(0, 200).join('')}…` : text)}"`
}

/** The one spelling of a folder: NFC, with no empty or `.` parts. The root is the empty string. */
export function normalizeFolder(typed: string): string {
  if (typeof typed !== 'string') throw new InvalidInputError(`a name must be a string, not ${typeof typed}`)
  const refuse = (reason: string) => new InvalidInputError(`the name ${quoted(typed)} ${reason}`)

  const [unprintable] = UNPRINTABLE.exec(typed) ?? []
  if (unprintable !== undefined) {
    const kind = /\p{Cs}/u.test(unprintable) ? 'half of a surrogate pair' : 'a control character'
    throw refuse(`contains ${kind} (U+${hex(unprintable).toUpperCase()})`)
  }
  const parts = typed
    .normalize('NFC')
    .split('/')
    .filter((part) => part !== '' && part !== '.')
  if (parts.includes('..')) throw refuse('contains "..", which could lead out of a folder')

  const name = parts.join('/')
  const bytes = Buffer.byteLength(name)
  if (bytes > MAX_NAME_BYTES) throw refuse(`is too long: ${bytes} bytes, and the limit is ${MAX_NAME_BYTES}`)
  if (parts.some((part) => Buffer.byteLength(part) > MAX_NAME_PART_BYTES)) {
    throw refuse(`is too long: the limit between two slashes is ${MAX_NAME_PART_BYTES} bytes`)
  }
  return name
}

/** The one spelling of an object's name. */
export function normalizeName(typed: string): string {
  const name = normalizeFolder(typed)
  if (name === '') throw new InvalidInputError(`the name ${quoted(typed)} is empty`)
  return name
}

export function normalizeMemberName(typed: string): string {
  if (typeof typed !== 'string')
    throw new InvalidInputError(`a member's name must be a string, not ${typeof typed}`)
  return typed.normalize('NFC')
}

/** Whether `name` is `folder` itself or lies under it. Both are normalized. */
export function isWithin(folder: string, name: string): boolean {
  return folder === '' || name === folder || name.startsWith(`${folder}/`)
}

export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf('/')))
}

function hex(character: string): string {
  return character.charCodeAt(0).toString(16).padStart(4, '0')
}
