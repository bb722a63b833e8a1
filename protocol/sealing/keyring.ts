import type { Random } from '../environment.ts'
import { DamagedError, FormatError } from '../errors.ts'
import { Metadata, type ObjectRecord } from '../schema/index.ts'
import { roundUp, split } from '../support/bytes.ts'
import { defined } from '../support/defined.ts'
import { ID_BYTES } from '../support/ids.ts'
import { decrypt, encrypt, KEY_BYTES, keyedHash, NONCE_BYTES, TAG_BYTES } from './cipher.ts'

/** Hides a name's exact length. */
const METADATA_PADDING = 128

/** All that the store key opens. It lives in memory only. */
export class Keyring {
  readonly #keys: readonly Uint8Array[]
  readonly #nameKey: Uint8Array
  /** A record is mostly opened more than once: to check it, to describe it, and to use it. */
  readonly #opened = new WeakMap<ObjectRecord, Metadata>()

  /** `keys` are the store keys of every key epoch, from the first. */
  constructor(
    keys: readonly Uint8Array[],
    readonly random: Random,
  ) {
    this.#keys = keys
    this.#nameKey = keyedHash(defined(keys[0]), 'names')
  }

  /** `earlier` is what `sealedUnder` gave for this key. */
  static from(storeKey: Uint8Array, earlier: string | undefined, random: Random): Keyring {
    if (earlier === undefined) return new Keyring([storeKey], random)
    const keys = openPacked(keyedHash(storeKey, 'earlier'), '', Buffer.from(earlier, 'base64'))
    if (!keys) throw new DamagedError('the earlier keys in the configuration fail their check')
    return new Keyring([...split(keys, keys.length / KEY_BYTES), storeKey], random)
  }

  /** The newest key epoch, in which new data is sealed. */
  get keyEpoch(): number {
    return this.#keys.length
  }

  /** All the keys so far, sealed so that whoever has `nextKey` can open them. */
  sealedUnder(nextKey: Uint8Array): string {
    const key = keyedHash(nextKey, 'earlier')
    return sealPacked(key, '', Buffer.concat(this.#keys), 0, this.random).toString('base64')
  }

  objectId(name: string): string {
    return keyedHash(this.#nameKey, 'object', name).toString('hex', 0, ID_BYTES)
  }

  derive(keyEpoch: number, purpose: 'record' | 'body' | 'digest', id: string): Uint8Array {
    const storeKey = this.#keys[keyEpoch - 1]
    if (!storeKey)
      throw new FormatError(`data is sealed in key epoch ${keyEpoch}, and this node is in ${this.keyEpoch}`)
    return keyedHash(storeKey, purpose, id)
  }

  /** The record, with `metadata` sealed into it. A field that is left out opens as empty. */
  seal(record: ObjectRecord, metadata: Partial<Metadata>): ObjectRecord {
    const encoded = Metadata.encode(metadata)
    const plaintext = Buffer.concat([Buffer.alloc(2), encoded])
    plaintext.writeUInt16BE(encoded.length)
    const key = this.derive(this.keyEpoch, 'record', record.objectId)
    const padded = roundUp(plaintext.length, METADATA_PADDING)
    const sealed = sealPacked(key, contextOf(record), plaintext, padded, this.random)
    return { ...record, keyEpoch: this.keyEpoch, sealed }
  }

  /** The caller must not change the result. */
  open(record: ObjectRecord): Metadata {
    const known = this.#opened.get(record)
    if (known) return known
    const metadata = this.#unseal(record)
    this.#opened.set(record, metadata)
    return metadata
  }

  #unseal(record: ObjectRecord): Metadata {
    const key = this.derive(record.keyEpoch, 'record', record.objectId)
    const plaintext = openPacked(key, contextOf(record), record.sealed)
    if (!plaintext) throw new DamagedError(`the record of object ${record.objectId} fails its check`)
    const length = Buffer.from(plaintext.subarray(0, 2)).readUInt16BE()
    return Metadata.decode(plaintext.subarray(2, 2 + length))
  }
}

// The step is left out, so that a step that changes nothing needs no key.
function contextOf({ objectId, version, state, bodyId }: ObjectRecord): string {
  return `${objectId}/${version}/${state}/${bodyId}`
}

/** Nonce, tag and ciphertext in one buffer. */
function sealPacked(...sealing: Parameters<typeof encrypt>): Buffer {
  const { nonce, tag, ciphertext } = encrypt(...sealing)
  return Buffer.concat([nonce, tag, ciphertext])
}

function openPacked(key: Uint8Array, context: string, sealed: Uint8Array): Uint8Array | undefined {
  const nonce = sealed.subarray(0, NONCE_BYTES)
  const tag = sealed.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES)
  return decrypt(key, context, { nonce, tag }, sealed.subarray(NONCE_BYTES + TAG_BYTES))
}
