import type { Random } from '../environment.ts'
import type { Neighbours } from '../neighbours.ts'
import { Envelope, SignedEnvelope } from '../schema/index.ts'
import { decrypt, encrypt, KEY_BYTES, NONCE_BYTES, TAG_BYTES } from '../sealing/cipher.ts'
import { roundUp } from '../support/bytes.ts'
import { randomBytes } from '../support/ids.ts'

export const SEAL_BYTES = NONCE_BYTES + TAG_BYTES
const LENGTH_BYTES = 4
const MIN_PADDED_BYTES = 1024

export type EnvelopeKind = 'parcel' | 'card'
type Self = Pick<Neighbours, 'storeId' | 'identity'>

/** Padmé (Nikitin et al., 2019): it adds at most 12%, and leaves only a size's leading bits to be seen. */
export function paddedSize(bytes: number): number {
  if (bytes <= MIN_PADDED_BYTES) return MIN_PADDED_BYTES
  const exponent = Math.floor(Math.log2(bytes))
  return roundUp(bytes, 2 ** (exponent - Math.floor(Math.log2(exponent)) - 1))
}

/** Nonce, tag and ciphertext. */
export function sealBytes(
  key: Uint8Array,
  context: string,
  plaintext: Uint8Array,
  paddedBytes: number,
  random: Random,
): Buffer {
  const { nonce, tag, ciphertext } = encrypt(key, context, plaintext, paddedBytes, random)
  return Buffer.concat([nonce, tag, ciphertext])
}

export function openBytes(key: Uint8Array, context: string, sealed: Uint8Array): Uint8Array | undefined {
  const seal = { nonce: sealed.subarray(0, NONCE_BYTES), tag: sealed.subarray(NONCE_BYTES, SEAL_BYTES) }
  return decrypt(key, context, seal, sealed.subarray(SEAL_BYTES))
}

/** Seals a message under a new key, seals that key to each recipient and to this member, and signs the whole. */
export async function sealEnvelope(
  { storeId, identity }: Self,
  kind: EnvelopeKind,
  { id, recipients, message }: { id: string; recipients: readonly string[]; message: Uint8Array },
  random: Random,
): Promise<{ signed: Uint8Array; key: Uint8Array }> {
  const key = randomBytes(random, KEY_BYTES)
  const context = contextOf(storeId, kind, { sender: identity.id, id })
  const keys = await Promise.all(
    [identity.id, ...recipients].map(async (recipient) => ({
      recipient,
      key: await identity.sealKey(key, recipient, context),
    })),
  )
  const framed = Buffer.concat([Buffer.alloc(LENGTH_BYTES), message])
  framed.writeUInt32BE(message.length)
  const sealed = sealBytes(key, context, framed, paddedSize(framed.length), random)
  const envelope = Envelope.encode({ sender: identity.id, id, keys, sealed })
  const signature = await identity.sign(signedBytes(storeId, kind, envelope))
  return { signed: SignedEnvelope.encode({ envelope, signature }), key }
}

/** Undefined unless `sender` signed it, as this kind, for this store. A holder can check that without opening it. */
export async function verifyEnvelope(
  { storeId, identity }: Self,
  kind: EnvelopeKind,
  sender: string,
  signed: Uint8Array,
): Promise<Envelope | undefined> {
  try {
    const { envelope, signature } = SignedEnvelope.decode(signed)
    if (!(await identity.verify(sender, signedBytes(storeId, kind, envelope), signature))) return undefined
    const decoded = Envelope.decode(envelope)
    return decoded.sender === sender ? decoded : undefined
  } catch {
    return undefined
  }
}

/** Undefined unless it was sealed to this member, and holds a message of that type. */
export async function openEnvelope<Message>(
  { storeId, identity }: Self,
  kind: EnvelopeKind,
  envelope: Envelope,
  type: { decode(bytes: Uint8Array): Message },
): Promise<{ message: Message; key: Uint8Array } | undefined> {
  const context = contextOf(storeId, kind, envelope)
  const own = envelope.keys.find(({ recipient }) => recipient === identity.id)
  const key = own && (await identity.openKey(own.key, context))
  const framed = key && openBytes(key, context, envelope.sealed)
  if (!key || !framed) return undefined
  try {
    const length = Buffer.from(framed.subarray(0, LENGTH_BYTES)).readUInt32BE()
    return { message: type.decode(framed.subarray(LENGTH_BYTES, LENGTH_BYTES + length)), key }
  } catch {
    return undefined
  }
}

/** Those that can open it, besides its sender. */
export function recipientsOf({ keys, sender }: Envelope): string[] {
  return keys.map(({ recipient }) => recipient).filter((id) => id !== sender)
}

/** A card with a higher serial replaces one with a lower. */
export function serialOf(card: Envelope): number | undefined {
  return /^[1-9]\d{0,14}$/.test(card.id) ? Number(card.id) : undefined
}

/** It names the sender, so that no member can sign another's sealed keys as its own. */
function contextOf(storeId: string, kind: EnvelopeKind, { sender, id }: Pick<Envelope, 'sender' | 'id'>) {
  return `rwmesh ${kind}/${storeId}/${sender}/${id}`
}

function signedBytes(storeId: string, kind: EnvelopeKind, envelope: Uint8Array): Uint8Array {
  return Buffer.concat([Buffer.from(`rwmesh ${kind}/${storeId}/`), envelope])
}
