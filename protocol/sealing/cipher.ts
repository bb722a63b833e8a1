import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto'
import type { Random } from '../environment.ts'
import { joined } from '../support/bytes.ts'
import { randomBytes } from '../support/ids.ts'

export const KEY_BYTES = 32
export const NONCE_BYTES = 12
export const TAG_BYTES = 16

interface Encrypted {
  nonce: Uint8Array
  tag: Uint8Array
  ciphertext: Uint8Array
}

/** HMAC-SHA-256. It derives keys from keys, and ids and digests from data. Labels hold no NUL. */
export function keyedHash(key: Uint8Array, label: string, data?: Uint8Array | string): Buffer {
  const hmac = createHmac('sha256', key).update(`${label}\0`)
  return (data === undefined ? hmac : hmac.update(data)).digest()
}

/** AES-256-GCM under a fresh nonce, with zeros added up to `paddedBytes`. */
export function encrypt(
  key: Uint8Array,
  context: string,
  plaintext: Uint8Array,
  paddedBytes: number,
  random: Random,
): Encrypted {
  const nonce = randomBytes(random, NONCE_BYTES)
  const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(Buffer.from(context))
  const parts = [cipher.update(plaintext)]
  if (paddedBytes > plaintext.length) parts.push(cipher.update(Buffer.alloc(paddedBytes - plaintext.length)))
  cipher.final()
  return { nonce, tag: cipher.getAuthTag(), ciphertext: joined(parts) }
}

/** The padded plaintext, or undefined if the tag does not fit. */
export function decrypt(
  key: Uint8Array,
  context: string,
  { nonce, tag }: Omit<Encrypted, 'ciphertext'>,
  ciphertext: Uint8Array,
): Uint8Array | undefined {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES })
    decipher.setAAD(Buffer.from(context)).setAuthTag(tag)
    const plaintext = decipher.update(ciphertext)
    decipher.final()
    return plaintext
  } catch {
    return undefined
  }
}
