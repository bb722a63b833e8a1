import { mkdir, readFile } from 'node:fs/promises'
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { FormatError } from '../../protocol/errors.ts'
import { writeDurably } from '../durable.ts'
import { unlessMissing } from './files.ts'
import { type Home, OWNER_ONLY_FOLDER } from './layout.ts'

/** Makes the home's folder and key, unless it has them, and gives its peer id. A key is never replaced. */
export async function ensureIdentity(home: Home): Promise<string> {
  await mkdir(home.root, { recursive: true, mode: OWNER_ONLY_FOLDER })
  if ((await unlessMissing(readFile(home.identityFile))) === undefined) {
    await writeDurably(home.identityFile, privateKeyToProtobuf(await generateKeyPair('Ed25519')))
  }
  return peerIdFromPrivateKey(await readIdentity(home)).toString()
}

export async function readIdentity(home: Home): Promise<PrivateKey> {
  const bytes = await unlessMissing(readFile(home.identityFile))
  const unusable = (state: string) =>
    new FormatError(`this member's key, ${home.identityFile}, is ${state}; restore it from a backup`)
  if (bytes === undefined) throw unusable('missing')
  try {
    return privateKeyFromProtobuf(bytes)
  } catch {
    throw unusable('damaged')
  }
}
