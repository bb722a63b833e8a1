import { createCipheriv, createDecipheriv, randomBytes, scrypt } from 'node:crypto'
import { unknownFormat } from '../os/files.ts'

const FORMAT = 1
/** 128 MiB of memory for each guess. */
const COST = { N: 2 ** 17, r: 8, p: 1 }
/** Bounds on what a file may ask for. */
const MAX_MEMORY_BYTES = 2 ** 30
const MAX_PASSES = 16
const SALT_BYTES = 16
const NONCE_BYTES = 12
const TAG_BYTES = 16

/** A private key under a passphrase, as its file has it. Bytes are in base64. */
export interface LockedKey {
  format: typeof FORMAT
  /** The key's peer id, which is no secret. */
  id: string
  scrypt: { N: number; r: number; p: number; salt: string }
  nonce: string
  /** AES-256-GCM, bound to the format and the id. The tag comes last. */
  sealed: string
}

export async function lockKey(key: Uint8Array, id: string, passphrase: string): Promise<LockedKey> {
  const scrypt = { ...COST, salt: randomBytes(SALT_BYTES).toString('base64') }
  const nonce = randomBytes(NONCE_BYTES)
  const cipher = createCipheriv('aes-256-gcm', await stretch(passphrase, scrypt), nonce).setAAD(contextOf(id))
  const sealed = Buffer.concat([cipher.update(key), cipher.final(), cipher.getAuthTag()])
  return { format: FORMAT, id, scrypt, nonce: nonce.toString('base64'), sealed: sealed.toString('base64') }
}

/** Gives undefined for a wrong passphrase. A file that was altered looks the same. */
export async function unlockKey(locked: LockedKey, passphrase: string): Promise<Uint8Array | undefined> {
  const sealed = Buffer.from(locked.sealed, 'base64')
  const secret = await stretch(passphrase, locked.scrypt)
  const decipher = createDecipheriv('aes-256-gcm', secret, Buffer.from(locked.nonce, 'base64'))
  decipher.setAAD(contextOf(locked.id)).setAuthTag(sealed.subarray(-TAG_BYTES))
  try {
    return Buffer.concat([decipher.update(sealed.subarray(0, -TAG_BYTES)), decipher.final()])
  } catch {
    return undefined
  }
}

/** Gives undefined unless `text` is a whole locked key. */
export function parseLockedKey(text: string, path: string): LockedKey | undefined {
  let locked: LockedKey
  try {
    locked = Object(JSON.parse(text))
  } catch {
    return undefined
  }
  if (typeof locked.format === 'number' && locked.format > FORMAT)
    throw unknownFormat(path, locked.format, FORMAT)
  const { N, r, p, salt } = Object(locked.scrypt) as LockedKey['scrypt']
  const lengthOf = (value: unknown) => (typeof value === 'string' ? Buffer.from(value, 'base64').length : 0)
  const isWhole =
    locked.format === FORMAT &&
    typeof locked.id === 'string' &&
    [Math.log2(N), N, r, p].every((value) => Number.isInteger(value) && value >= 1) &&
    Math.log2(N) < 16 * r &&
    128 * r * (N + p) <= MAX_MEMORY_BYTES &&
    p <= MAX_PASSES &&
    lengthOf(salt) === SALT_BYTES &&
    lengthOf(locked.nonce) === NONCE_BYTES &&
    lengthOf(locked.sealed) > TAG_BYTES
  return isWhole ? locked : undefined
}

function contextOf(id: string): Buffer {
  return Buffer.from(`rwmesh identity ${FORMAT} ${id}`)
}

/** Keyboards differ in how they compose accents, hence NFC. */
function stretch(passphrase: string, { N, r, p, salt }: LockedKey['scrypt']): Promise<Buffer> {
  const options = { N, r, p, maxmem: 2 * MAX_MEMORY_BYTES }
  return new Promise((resolve, reject) => {
    scrypt(passphrase.normalize('NFC'), Buffer.from(salt, 'base64'), 32, options, (error, key) =>
      error ? reject(error) : resolve(key),
    )
  })
}
