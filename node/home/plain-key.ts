// A plain key is libp2p's protobuf: a header, the 32 secret bytes of an Ed25519 key, and its 32 public bytes.
import { createPrivateKey, createPublicKey } from 'node:crypto'
import { ignore } from '../../protocol/support/waiting.ts'
import type { Home } from './layout.ts'
import { readSettings } from './settings.ts'

const HEADER = Buffer.from('08011240', 'hex')
const HALF_BYTES = 32
/** What PKCS #8 puts before the secret of an Ed25519 key. */
const PKCS8_HEADER = Buffer.from('302e020100300506032b657004220420', 'hex')

/**
 * The key that `bytes` are or were, provided that its secret half is intact: all the rest follows from that.
 * libp2p does not compare the halves, and a node with a wrong secret would start, and be refused by everyone.
 */
export async function wholePlainKey(home: Home, bytes: Buffer): Promise<Uint8Array | undefined> {
  const secret = bytes.subarray(HEADER.length, HEADER.length + HALF_BYTES)
  if (secret.length < HALF_BYTES) return undefined
  const pair = createPrivateKey({ key: Buffer.concat([PKCS8_HEADER, secret]), format: 'der', type: 'pkcs8' })
  const publicHalf = createPublicKey(pair).export({ format: 'der', type: 'spki' }).subarray(-HALF_BYTES)
  const key = Buffer.concat([HEADER, secret, publicHalf])
  if (bytes.includes(publicHalf)) return key

  const [{ privateKeyFromProtobuf }, { peerIdFromPrivateKey }, settings] = await Promise.all([
    import('@libp2p/crypto/keys'),
    import('@libp2p/peer-id'),
    readSettings(home).catch(ignore),
  ])
  const ownId = peerIdFromPrivateKey(privateKeyFromProtobuf(key)).toString()
  return settings?.configuration?.members?.some(({ id }) => id === ownId) ? key : undefined
}
