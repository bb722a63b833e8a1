import { Aes256Gcm, CipherSuite, DhkemX25519HkdfSha256, HkdfSha256 } from '@hpke/core'
import type { Ed25519PublicKey, PeerId, PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey, peerIdFromString } from '@libp2p/peer-id'
import { ed25519 } from '@noble/curves/ed25519.js'
import type { Identity, SharePlace } from '../../protocol/environment.ts'
import { FormatError, InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'

// HPKE (RFC 9180) to the X25519 form of the peer's Ed25519 identity.
const suite = new CipherSuite({
  kem: new DhkemX25519HkdfSha256(),
  kdf: new HkdfSha256(),
  aead: new Aes256Gcm(),
})
const SEED_BYTES = 32
const SIGNATURE_BYTES = 64

/** The protocol's use of a libp2p key. */
export function identityOf(privateKey: PrivateKey): Identity {
  return {
    id: peerIdFromPrivateKey(privateKey).toString(),
    checkId: publicKeyOf,
    sign: async (message) => privateKey.sign(message),
    verify: async (memberId, message, signature) =>
      signature.length === SIGNATURE_BYTES && publicKeyOf(memberId).verify(message, signature),
    sealShare,
    openShare: (sealed, place) => openShare(Buffer.from(sealed, 'base64'), place, privateKey),
    sealKey,
    openKey: (sealed, context) => openKey(sealed, context, privateKey).catch(() => undefined),
  }
}

export function publicKeyOf(memberId: string): Ed25519PublicKey {
  let peerId: PeerId | undefined
  try {
    peerId = peerIdFromString(memberId)
  } catch {}
  if (peerId?.type !== 'Ed25519' || peerId.toString() !== memberId) {
    throw new InvalidInputError(`${quoted(String(memberId))} is not an Ed25519 peer id`)
  }
  return peerId.publicKey
}

/** Only the member itself can open the result. */
export async function sealShare(share: Uint8Array, memberId: string, place: SharePlace): Promise<string> {
  return (await sealKey(share, memberId, contextOf(place))).toString('base64')
}

async function openShare(sealed: Uint8Array, place: SharePlace, identity: PrivateKey): Promise<Uint8Array> {
  try {
    return await openKey(sealed, contextOf(place), identity)
  } catch (cause) {
    throw new FormatError("this peer's key share in the configuration does not open with its identity", {
      cause,
    })
  }
}

async function sealKey(key: Uint8Array, memberId: string, context: string): Promise<Buffer> {
  const recipientPublicKey = await suite.kem.deserializePublicKey(
    ed25519.utils.toMontgomery(publicKeyOf(memberId).raw),
  )
  const { enc, ct } = await suite.seal({ recipientPublicKey, info: new TextEncoder().encode(context) }, key)
  return Buffer.concat([new Uint8Array(enc), new Uint8Array(ct)])
}

async function openKey(sealed: Uint8Array, context: string, identity: PrivateKey): Promise<Uint8Array> {
  const secret = ed25519.utils.toMontgomerySecret(identity.raw.subarray(0, SEED_BYTES))
  const recipientKey = await suite.kem.deserializePrivateKey(secret)
  const info = new TextEncoder().encode(context)
  const [enc, ciphertext] = [sealed.subarray(0, suite.kem.encSize), sealed.subarray(suite.kem.encSize)]
  return new Uint8Array(
    await suite.open({ recipientKey, enc: new Uint8Array(enc), info }, new Uint8Array(ciphertext)),
  )
}

function contextOf({ storeId, keyEpoch, slot }: SharePlace): string {
  return `rwmesh share/${storeId}/${keyEpoch}/${slot}`
}
