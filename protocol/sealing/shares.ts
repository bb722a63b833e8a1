import { createCode } from '../../codec/create.ts'
import { subsets } from '../../codec/positions.ts'
import type { CodeParameters } from '../api.ts'
import type { Configuration } from '../configuration.ts'
import type { Identity, Random } from '../environment.ts'
import { MAX_SUBSETS_TRIED } from '../limits.ts'
import { randomBytes } from '../support/ids.ts'
import { KEY_BYTES, keyedHash } from './cipher.ts'
import type { Keyring } from './keyring.ts'

/**
 * Draws the next store key, and splits it so that any r shares open it and fewer say nothing. Each share
 * is sealed to its slot's member. `keyring` has the keys so far, if there are any.
 */
export async function dealKey(
  { storeId, code, members }: Pick<Configuration, 'storeId' | 'code' | 'members'>,
  keyring: Keyring | undefined,
  { sealShare, random }: { sealShare: Identity['sealShare']; random: Random },
): Promise<Configuration['key']> {
  const key = randomBytes(random, KEY_BYTES)
  const keyEpoch = (keyring?.keyEpoch ?? 0) + 1
  const shares = sharingCode(code, random).encode([key])
  const sealed = shares.map((share, slot) => {
    const holder = members.find((member) => member.slot === slot)
    return holder ? sealShare(share, holder.id, { storeId, keyEpoch, slot }) : ''
  })
  const dealt = { epoch: keyEpoch, check: checkOf(key), shares: await Promise.all(sealed) }
  const earlier = keyring?.sealedUnder(key)
  for (const secret of [key, ...shares]) secret.fill(0)
  return earlier === undefined ? dealt : { ...dealt, earlier }
}

export function openShare(
  { storeId, key }: Configuration,
  slot: number,
  identity: Identity,
): Promise<Uint8Array> {
  return identity.openShare(key.shares[slot] ?? '', { storeId, keyEpoch: key.epoch, slot })
}

/** The key from any r good shares among those given, if there are that many. */
export function combineShares(
  code: CodeParameters,
  shares: ReadonlyMap<number, Uint8Array>,
  check: string,
): Uint8Array | undefined {
  const sharing = sharingCode(code)
  const wellFormed = [...shares].filter(([, share]) => share.length === KEY_BYTES)
  let tried = 0
  for (const subset of subsets(wellFormed, code.r)) {
    const [key] = sharing.decode(new Map(subset))
    if (key && checkOf(key) === check) return key
    if (++tried === MAX_SUBSETS_TRIED) break
  }
  return undefined
}

function sharingCode({ r, n }: CodeParameters, random?: Random) {
  return createCode({ k: 1, r, w: n - r + 1, n }, { random })
}

function checkOf(key: Uint8Array): string {
  return keyedHash(key, 'check').toString('hex')
}
