import { readFile } from 'node:fs/promises'
import { FormatError, InvalidInputError } from '../../protocol/errors.ts'
import { unlessMissing } from '../os/files.ts'
import { type LockedKey, parseLockedKey, unlockKey } from './key-lock.ts'
import type { Home } from './layout.ts'
import { PASSPHRASE, passphraseFromEnvironment } from './passphrase.ts'
import { wholePlainKey } from './plain-key.ts'

/** Gives passphrases to try on a home's key. It is asked for another only if the last one was wrong. */
export type Passphrases = (home: Home) => AsyncIterable<string> | Iterable<string>

export async function* fromEnvironment(): AsyncGenerator<string> {
  const passphrase = await passphraseFromEnvironment()
  if (passphrase !== undefined) yield passphrase
}

export function unusableKey(home: Home, state: 'missing' | 'damaged'): FormatError {
  return new FormatError(
    `this member's key, ${home.identityFile}, is ${state}; restore it from a backup and run "rwmesh run --detach", or without one, "rwmesh join" as a new member with an empty --home`,
  )
}

/** A plain key is libp2p's protobuf, which never starts with a brace. A locked one is JSON. */
export async function readKeyFile(home: Home): Promise<Uint8Array | LockedKey> {
  const bytes = await unlessMissing(readFile(home.identityFile))
  if (bytes === undefined) throw unusableKey(home, 'missing')
  const text = new TextDecoder().decode(bytes)
  const locked = /^\s*\{/.test(text) ? parseLockedKey(text, home.identityFile) : undefined
  const stored = locked ?? (await wholePlainKey(home, bytes))
  if (!stored) throw unusableKey(home, 'damaged')
  return stored
}

export async function isLocked(home: Home): Promise<boolean> {
  return !((await readKeyFile(home)) instanceof Uint8Array)
}

/** The home's private key as bytes, unlocked if need be. This loads nothing of libp2p. */
export async function readKey(home: Home, passphrases: Passphrases = fromEnvironment): Promise<Uint8Array> {
  const stored = await readKeyFile(home)
  if (stored instanceof Uint8Array) return stored
  let problem = `is locked; run this on a terminal, or set ${PASSPHRASE} or ${PASSPHRASE}_FILE`
  for await (const passphrase of passphrases(home)) {
    const key = await unlockKey(stored, passphrase)
    if (key) return key
    problem = `does not open with that passphrase; if it is the right one, restore ${home.identityFile} from a backup`
  }
  throw new InvalidInputError(`the key of ${home.root} ${problem}`)
}
