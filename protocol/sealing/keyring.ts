import type { Random } from '../environment.ts'
import { DamagedError, FormatError } from '../errors.ts'
import { Metadata, type ObjectRecord } from '../schema/index.ts'
import { roundUp } from '../support/bytes.ts'
import { ID_BYTES } from '../support/ids.ts'
import { decrypt, encrypt, keyedHash, NONCE_BYTES, TAG_BYTES } from './cipher.ts'

/** Hides a name's exact length. */
const METADATA_PADDING = 128

/** All that the store key opens. It lives in memory only. */
export class Keyring {
  readonly #storeKey: Uint8Array
  readonly #nameKey: Uint8Array

  constructor(
    storeKey: Uint8Array,
    readonly epoch: number,
    readonly random: Random,
  ) {
    this.#storeKey = storeKey
    this.#nameKey = keyedHash(storeKey, 'names')
  }

  objectId(name: string): string {
    return keyedHash(this.#nameKey, 'object', name).toString('hex', 0, ID_BYTES)
  }

  derive(epoch: number, purpose: 'record' | 'body' | 'digest', id: string): Uint8Array {
    if (epoch !== this.epoch) throw new FormatError(`data is sealed in key epoch ${epoch}, not ${this.epoch}`)
    return keyedHash(this.#storeKey, purpose, id)
  }

  /** The record, with `metadata` sealed into it. */
  seal(record: ObjectRecord, metadata: Metadata): ObjectRecord {
    const encoded = Metadata.encode(metadata)
    const plaintext = Buffer.concat([Buffer.alloc(2), encoded])
    plaintext.writeUInt16BE(encoded.length)
    const key = this.derive(this.epoch, 'record', record.objectId)
    const padded = roundUp(plaintext.length, METADATA_PADDING)
    const { nonce, tag, ciphertext } = encrypt(key, contextOf(record), plaintext, padded, this.random)
    return { ...record, keyEpoch: this.epoch, sealed: Buffer.concat([nonce, tag, ciphertext]) }
  }

  open(record: ObjectRecord): Metadata {
    const { sealed } = record
    const nonce = sealed.subarray(0, NONCE_BYTES)
    const tag = sealed.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES)
    const key = this.derive(record.keyEpoch, 'record', record.objectId)
    const plaintext = decrypt(key, contextOf(record), { nonce, tag }, [
      sealed.subarray(NONCE_BYTES + TAG_BYTES),
    ])
    if (!plaintext) throw new DamagedError(`the record of object ${record.objectId} fails its check`)
    const length = Buffer.from(plaintext.subarray(0, 2)).readUInt16BE()
    return Metadata.decode(plaintext.subarray(2, 2 + length))
  }
}

// The step is left out, so that a step that changes nothing needs no key.
function contextOf({ objectId, version, state, bodyId }: ObjectRecord): string {
  return `${objectId}/${version}/${state}/${bodyId}`
}
