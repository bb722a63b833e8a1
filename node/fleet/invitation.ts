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
const MAX_CANDIDATES = 8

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

/**
 * Finds the invitation in a text, such as the whole message that it came in. It forgives what mail and chat do to a long word:
 * line breaks, spaces, the marks of a quoted reply, and typographic dashes.
 */
export function parseInvitation(typed: string): InvitationFields {
  const text = String(typed)
    .slice(0, MAX_LENGTH)
    .replace(/=\r?\n|[\s>|\\\u00ad\u200b-\u200f\u2060\ufeff]/g, '')
    .replace(/[\u2010-\u2012\u2212]/g, '-')
    .replaceAll('\u2014', '--')
  // Some programs make an en dash of one hyphen, and some of two.
  const candidates = ['-', '--'].flatMap((dash) =>
    [...text.replaceAll('\u2013', dash).matchAll(/rwmesh1-(?=([\w-]*))/gi)].slice(0, MAX_CANDIDATES),
  )
  for (const [, encoded = ''] of candidates) {
    const fields = decodeStart(Buffer.from(encoded, 'base64url'))
    if (fields) return fields
  }
  if (candidates.length > 0)
    throw new InvalidInputError('the invitation is cut short or mistyped; paste all of it')
  throw new InvalidInputError(
    /rwmesh\d+-/.test(text)
      ? 'the invitation is from a newer rwmesh; upgrade this one'
      : `that is no invitation: one begins with "${PREFIX}", and comes from "rwmesh invite"`,
  )
}

/** Without its spaces, the text runs on into what follows the invitation. Only the checksum shows where that ends. */
function decodeStart(bytes: Buffer): InvitationFields | undefined {
  let checksum = 0
  for (let end = 1; end + CHECKSUM_BYTES <= bytes.length; end++) {
    checksum = zlib.crc32(bytes.subarray(end - 1, end), checksum)
    if (checksum !== bytes.readUInt32BE(end)) continue
    try {
      const { storeId, inviterKey, addresses, secret } = InvitationText.decode(bytes.subarray(0, end))
      return {
        storeId: Buffer.from(storeId).toString('hex'),
        inviterId: peerIdFromPublicKey(publicKeyFromRaw(inviterKey)).toString(),
        addresses: addresses.map((address) => multiaddr(address).toString()),
        secret,
      }
    } catch {
      return undefined
    }
  }
  return undefined
}

function checksumOf(body: Uint8Array): Buffer {
  const checksum = Buffer.alloc(CHECKSUM_BYTES)
  checksum.writeUInt32BE(zlib.crc32(body))
  return checksum
}
