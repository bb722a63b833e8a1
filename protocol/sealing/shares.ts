import { createCode } from '../../codec/create.ts'
import type { CodeParameters } from '../api.ts'
import type { Random } from '../environment.ts'
import { MAX_SUBSETS_TRIED } from '../limits.ts'
import { randomBytes } from '../support/ids.ts'
import { subsets } from '../support/subsets.ts'
import { KEY_BYTES, keyedHash } from './cipher.ts'

/** Draws a store key and splits it so that any r shares open it and fewer say nothing. */
export function dealKey(code: CodeParameters, random: Random): { shares: Uint8Array[]; check: string } {
  const key = randomBytes(random, KEY_BYTES)
  const dealt = { shares: sharingCode(code, random).encode([key]), check: checkOf(key) }
  key.fill(0)
  return dealt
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
