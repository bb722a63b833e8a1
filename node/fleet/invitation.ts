import zlib from 'node:zlib'
import { publicKeyFromRaw } from '@libp2p/crypto/keys'
import { peerIdFromPublicKey } from '@libp2p/peer-id'
import { multiaddr } from '@multiformats/multiaddr'
import { InvalidInputError } from '../../protocol/errors.ts'
import { InvitationText } from '../../protocol/schema/index.ts'
import { publicKeyOf } from './keys.ts'

const PREFIX = 'rwmesh1-'
const CHECKSUM_BYTES = 4
const MAX_LENGTH = 16_384

/** All that a newcomer needs: whom to dial, where, and the secret to show. */
export interface InvitationFields {
  storeId: string
  inviterId: string
  addresses: string[]
  secret: Uint8Array
}

/** A relay carries members only, so a newcomer needs an address that it can dial itself. */
export function invitable(ownAddresses: string[]): string[] {
  const direct = ownAddresses.filter((address) => !address.includes('/p2p-circuit'))
  if (direct.length === 0)
    throw new InvalidInputError('this node listens nowhere, so it cannot invite; ask another member')
  return direct
}

export function formatInvitation({ storeId, inviterId, addresses, secret }: InvitationFields): string {
  const body = InvitationText.encode({
    storeId: Buffer.from(storeId, 'hex'),
    inviterKey: publicKeyOf(inviterId).raw,
    addresses: addresses.map((address) => multiaddr(address).bytes),
    secret,
  })
  return PREFIX + Buffer.concat([body, checksumOf(body)]).toString('base64url')
}

/** Forgives what mail and chat do to a long word: line breaks, spaces, quotes around it and a full stop. */
export function parseInvitation(typed: string): InvitationFields {
  const text = String(typed)
    .slice(0, MAX_LENGTH)
    .replace(/[\s\u00ad\u200b-\u200d\u2060]/g, '')
    .replace(/^[^\w]+|[^\w-]+$/g, '')
  if (!text.startsWith(PREFIX)) {
    throw new InvalidInputError(
      /^rwmesh\d+-/.test(text)
        ? 'the invitation is from a newer rwmesh; upgrade this one'
        : `that is no invitation: one begins with "${PREFIX}", and comes from "rwmesh invite"`,
    )
  }
  const bytes = Buffer.from(text.slice(PREFIX.length), 'base64url')
  const body = bytes.subarray(0, -CHECKSUM_BYTES)
  try {
    if (!checksumOf(body).equals(bytes.subarray(-CHECKSUM_BYTES))) throw new Error('wrong checksum')
    const { storeId, inviterKey, addresses, secret } = InvitationText.decode(body)
    return {
      storeId: Buffer.from(storeId).toString('hex'),
      inviterId: peerIdFromPublicKey(publicKeyFromRaw(inviterKey)).toString(),
      addresses: addresses.map((address) => multiaddr(address).toString()),
      secret,
    }
  } catch {
    throw new InvalidInputError('the invitation is cut short or mistyped; paste all of it')
  }
}

function checksumOf(body: Uint8Array): Buffer {
  const checksum = Buffer.alloc(CHECKSUM_BYTES)
  checksum.writeUInt32BE(zlib.crc32(body))
  return checksum
}
