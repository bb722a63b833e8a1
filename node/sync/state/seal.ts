import type { Random } from '../../../protocol/environment.ts'
import { decrypt, encrypt, keyedHash, NONCE_BYTES, TAG_BYTES } from '../../../protocol/sealing/cipher.ts'

/**
 * Seals sync's files under a key that follows from the member's own, so that `lock` guards them too.
 * A value opens only under the label that it was sealed with, and only if no byte of it has changed.
 */
export class Seal {
  readonly #key: Uint8Array

  /** Each `purpose` gets a key of its own. */
  constructor(
    memberKey: Uint8Array,
    purpose: string,
    private readonly random: Random,
  ) {
    this.#key = keyedHash(memberKey, 'rwmesh sync state', purpose)
  }

  /** `value` must be fit for JSON. */
  close(label: string, value: unknown): Buffer {
    const plaintext = Buffer.from(JSON.stringify(value))
    const { nonce, tag, ciphertext } = encrypt(this.#key, label, plaintext, 0, this.random)
    return Buffer.concat([nonce, tag, ciphertext])
  }

  open<T>(label: string, sealed: Uint8Array | undefined): T | undefined {
    if (!sealed) return undefined
    const end = NONCE_BYTES + TAG_BYTES
    const parts = { nonce: sealed.subarray(0, NONCE_BYTES), tag: sealed.subarray(NONCE_BYTES, end) }
    const plaintext = decrypt(this.#key, label, parts, sealed.subarray(end))
    return plaintext && JSON.parse(new TextDecoder().decode(plaintext))
  }

  /** Stands for `name` where the name itself must not show. */
  aliasOf(name: string): string {
    return keyedHash(keyedHash(this.#key, 'aliases'), 'alias', name).toString('base64url', 0, 16)
  }
}
