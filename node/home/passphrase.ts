import { isUtf8 } from 'node:buffer'
import { createReadStream } from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { parsePath } from '../units/paths.ts'
import { decodeText } from '../units/text.ts'

export const PASSPHRASE = 'RWMESH_PASSPHRASE'
export const NEW_PASSPHRASE = 'RWMESH_NEW_PASSPHRASE'
const MAX_FILE_BYTES = 4096

/** A pipe can be read only once, and a command may need the passphrase for several homes. */
const filesRead = new Map<string, Promise<string>>()

/** From the variable, or else from the file named in the one that ends in `_FILE`. */
export async function passphraseFromEnvironment(variable = PASSPHRASE): Promise<string | undefined> {
  const { [variable]: passphrase, [`${variable}_FILE`]: path } = process.env
  if (passphrase || !path) return passphrase || undefined
  if (!filesRead.has(path)) filesRead.set(path, readPassphraseFile(parsePath(path)))
  return filesRead.get(path)
}

/** The environment for a program that has no business with passphrases. */
export function withoutPassphrases(): NodeJS.ProcessEnv {
  const isSecret = (name: string) =>
    [PASSPHRASE, NEW_PASSPHRASE].some((start) => name.toUpperCase().startsWith(start))
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !isSecret(name)))
}

/** One line of UTF-8, or of UTF-16. Spaces count; the line's end does not. */
export async function readPassphraseFile(path: string): Promise<string> {
  const unusable = (why: string) => new InvalidInputError(`the passphrase file ${quoted(path)} ${why}`)
  const bytes = await buffer(createReadStream(path, { end: MAX_FILE_BYTES })).catch(({ code }) => {
    throw unusable(code === 'ENOENT' ? 'does not exist' : `cannot be read (${code})`)
  })
  if (bytes.length > MAX_FILE_BYTES) throw unusable(`is longer than ${MAX_FILE_BYTES} bytes`)
  const text = decodePassphrase(bytes)
  if (text === undefined) throw unusable('is not UTF-8 text')
  const passphrase = text.replace(/[\r\n]\s*$/, '')
  if (passphrase === '') throw unusable('is empty')
  if (/[\r\n]/.test(passphrase)) throw unusable('has more than one line')
  return passphrase
}

function decodePassphrase(bytes: Buffer): string | undefined {
  // A key may have been locked with one line of UTF-8 that holds NULs, or U+FFFD. That must not pass for anything else.
  const asUtf8 = new TextDecoder().decode(bytes)
  if (isUtf8(bytes) && !/[\r\n]./s.test(asUtf8.replace(/[\r\n]+$/, ''))) return asUtf8
  const text = decodeText(bytes)
  return text?.includes('\ufffd') ? undefined : text
}
