import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey, peerIdFromPublicKey } from '@libp2p/peer-id'
import { PeerRecord, RecordEnvelope } from '@libp2p/peer-record'
import { multiaddr } from '@multiformats/multiaddr'

const MAX_ENVELOPE_LENGTH = 16 * 1024

/** A libp2p peer record: a member signs its own addresses, so that any other member may pass them on. */
export interface AddressRecord {
  memberId: string
  /** Higher is newer. */
  sequence: bigint
  addresses: string[]
  /** All of the above, signed. Base64. */
  envelope: string
}

export async function signRecord(
  privateKey: PrivateKey,
  addresses: string[],
  sequence: bigint,
): Promise<AddressRecord> {
  const peerId = peerIdFromPrivateKey(privateKey)
  const multiaddrs = addresses.map((address) => multiaddr(address))
  const sealed = await RecordEnvelope.seal(
    new PeerRecord({ peerId, multiaddrs, seqNumber: sequence }),
    privateKey,
  )
  const envelope = Buffer.from(sealed.marshal()).toString('base64')
  return { memberId: peerId.toString(), sequence, addresses, envelope }
}

/** Throws for a forgery. Most records are known already, so `isWanted` is asked before the costly signature check. */
export async function openRecord(
  envelope: unknown,
  isWanted: (unchecked: AddressRecord) => boolean,
): Promise<AddressRecord | undefined> {
  if (typeof envelope !== 'string' || envelope.length > MAX_ENVELOPE_LENGTH) throw new Error('not a record')
  const sealed = RecordEnvelope.createFromProtobuf(Buffer.from(envelope, 'base64'))
  const { peerId, seqNumber, multiaddrs } = PeerRecord.createFromProtobuf(sealed.payload)
  const record = {
    memberId: peerId.toString(),
    sequence: seqNumber,
    addresses: multiaddrs.map(String),
    envelope,
  }
  if (!isWanted(record)) return undefined
  if (peerIdFromPublicKey(sealed.publicKey).equals(peerId) && (await sealed.validate(PeerRecord.DOMAIN)))
    return record
  throw new Error('a record is not signed by the member that it names')
}
