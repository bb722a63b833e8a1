import { readFile } from 'node:fs/promises'
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { BusyError } from '../../protocol/errors.ts'
import { writeDurably, writeJson } from '../os/durable.ts'
import { unlessMissing } from '../os/files.ts'
import { tryLock } from '../os/lock.ts'
import { makePrivateFolder } from '../platform/private-folders.ts'
import { readKeyFile, unusableKey } from './key-file.ts'
import { lockKey } from './key-lock.ts'
import type { Home } from './layout.ts'

/** Makes the home's folder and key, unless it has them, and gives its peer id. A key is never replaced. */
export async function ensureIdentity(home: Home): Promise<string> {
  await makePrivateFolder(home.root)
  if ((await unlessMissing(readFile(home.identityFile))) === undefined) {
    await writeDurably(home.identityFile, privateKeyToProtobuf(await generateKeyPair('Ed25519')))
  }
  const stored = await readKeyFile(home)
  return stored instanceof Uint8Array ? idOf(home, stored) : stored.id
}

/** `key` is from `readKey`. */
export function parseIdentity(home: Home, key: Uint8Array): PrivateKey {
  try {
    return privateKeyFromProtobuf(key)
  } catch {
    throw unusableKey(home, 'damaged')
  }
}

/** Stores the home's key anew: under `passphrase`, or plain. A node that runs is not disturbed. */
export async function setPassphrase(
  home: Home,
  key: Uint8Array,
  passphrase: string | undefined,
): Promise<void> {
  const id = idOf(home, key)
  // Two writers would share one draft of the file.
  const release = tryLock(`${home.identityFile}.lock`)
  if (!release) throw new BusyError(`another command is changing the passphrase of ${home.root}`)
  try {
    if (passphrase === undefined) await writeDurably(home.identityFile, key)
    else await writeJson(home.identityFile, await lockKey(key, id, passphrase))
  } finally {
    release()
  }
}

function idOf(home: Home, key: Uint8Array): string {
  return peerIdFromPrivateKey(parseIdentity(home, key)).toString()
}
