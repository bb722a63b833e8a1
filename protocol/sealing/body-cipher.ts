import { sameBytes } from '../support/bytes.ts'
import { decrypt, encrypt, keyedHash, NONCE_BYTES, TAG_BYTES } from './cipher.ts'
import type { Keyring } from './keyring.ts'

const NONCE_AT = 4
const TAG_AT = NONCE_AT + NONCE_BYTES
const DIGEST_AT = TAG_AT + TAG_BYTES
const DIGEST_BYTES = 16
/** An entry of the hash tree: key epoch, nonce, tag, and a keyed digest of the plaintext. */
export const ENTRY_BYTES = DIGEST_AT + DIGEST_BYTES

/** A stripe (height 0) or a node of the hash tree. */
interface UnitPosition {
  height: number
  firstStripe: number
}

/** The digest of one plaintext, by key epoch. */
export type Digests = (keyEpoch: number) => Uint8Array

/** Seals one body's stripes and tree nodes. Each can be opened only with the entry in its parent. */
export class BodyCipher {
  readonly #keys = new Map<string, Uint8Array>()

  constructor(
    private readonly keyring: Keyring,
    private readonly bodyId: string,
  ) {}

  /** A caller that has hashed the plaintext already passes its `digests`, to save hashing it again. */
  seal(
    unit: UnitPosition,
    plaintext: Uint8Array,
    paddedBytes: number,
    digests = this.digestsOf(unit, plaintext),
  ) {
    const { keyEpoch, random } = this.keyring
    const key = this.#key(keyEpoch, 'body')
    const { nonce, tag, ciphertext } = encrypt(key, this.#context(unit), plaintext, paddedBytes, random)
    const entry = Buffer.concat([Buffer.alloc(NONCE_AT), nonce, tag, digests(keyEpoch)])
    entry.writeUInt32BE(keyEpoch)
    return { entry, ciphertext }
  }

  /** Undefined unless this is the very ciphertext that `entry` was made for. */
  open(
    unit: UnitPosition,
    entry: Uint8Array,
    ciphertext: Uint8Array,
    length: number,
  ): Uint8Array | undefined {
    const seal = { nonce: entry.subarray(NONCE_AT, TAG_AT), tag: entry.subarray(TAG_AT, DIGEST_AT) }
    const key = this.#key(keyEpochOf(entry), 'body')
    const plaintext = decrypt(key, this.#context(unit), seal, ciphertext)?.subarray(0, length)
    if (!plaintext || unit.height === 0) return plaintext
    return vouchesFor(entry, this.digestsOf(unit, plaintext)) ? plaintext : undefined
  }

  digestsOf(unit: UnitPosition, plaintext: Uint8Array): Digests {
    let last: { keyEpoch: number; digest: Uint8Array } | undefined
    return (keyEpoch) => {
      if (last?.keyEpoch !== keyEpoch) {
        const hash = keyedHash(this.#key(keyEpoch, 'digest'), this.#context(unit), plaintext)
        last = { keyEpoch, digest: hash.subarray(0, DIGEST_BYTES) }
      }
      return last.digest
    }
  }

  #context({ height, firstStripe }: UnitPosition): string {
    return `${this.bodyId}/${height}/${firstStripe}`
  }

  #key(keyEpoch: number, purpose: 'body' | 'digest'): Uint8Array {
    const key = this.#keys.get(purpose + keyEpoch) ?? this.keyring.derive(keyEpoch, purpose, this.bodyId)
    this.#keys.set(purpose + keyEpoch, key)
    return key
  }
}

/**
 * Whether the entry is for this plaintext. It compares under the entry's own key epoch, so that a new key does not make
 * every stripe look changed.
 */
export function vouchesFor(entry: Uint8Array, digests: Digests): boolean {
  return sameBytes(entry.subarray(DIGEST_AT), digests(keyEpochOf(entry)))
}

function keyEpochOf(entry: Uint8Array): number {
  return new DataView(entry.buffer, entry.byteOffset).getUint32(0)
}
