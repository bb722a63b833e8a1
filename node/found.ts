import { checkParameters } from '../codec/parameters.ts'
import type { CodeParameters, Role } from '../protocol/api.ts'
import { CONFIGURATION_FORMAT, type Configuration, checkMembers } from '../protocol/configuration.ts'
import { dealKey } from '../protocol/sealing/shares.ts'
import { defined } from '../protocol/support/defined.ts'
import { randomId } from '../protocol/support/ids.ts'
import { publicKeyOf, sealShare } from './sealed-shares.ts'
import { systemRandom } from './system.ts'

export const DEFAULT_CODE: CodeParameters = { k: 2, r: 3, w: 4, n: 5 }
/** Small, because a patch moves r + w blocks; large enough that the tree is a thousandth of the data. */
const BLOCK_BYTES = 32 * 1024
const TREE_FANOUT = 64

export interface FoundStoreInit {
  /** The default is (2, 3, 4, 5). */
  code?: CodeParameters
  /** The first n that are not clients fill the slots, in order. `id` is an Ed25519 peer id. */
  members: readonly { name: string; id: string; role?: Role }[]
}

/**
 * Makes the configuration of a new store, to be given to every member. It needs no network.
 * The store key is drawn here, split among the n peers and forgotten.
 */
export async function foundStore({
  code = DEFAULT_CODE,
  members: founders,
}: FoundStoreInit): Promise<Configuration> {
  checkParameters(code)
  const { k, r, w, n } = code
  let filled = 0
  const members = founders.map(({ name, id, role = 'member' }) =>
    role !== 'client' && filled < n ? { name, id, role, slot: filled++ } : { name, id, role },
  )
  checkMembers(members, n)
  for (const { id } of members) publicKeyOf(id)

  const storeId = randomId(systemRandom)
  const keyEpoch = 1
  const { shares, check } = dealKey(code, systemRandom)
  const sealed = await Promise.all(
    members.flatMap(({ id, slot }) =>
      slot === undefined ? [] : sealShare(defined(shares[slot]), id, { storeId, keyEpoch, slot }),
    ),
  )
  for (const share of shares) share.fill(0)
  return {
    format: CONFIGURATION_FORMAT,
    storeId,
    epoch: 1,
    code: { k, r, w, n },
    blockBytes: BLOCK_BYTES,
    treeFanout: TREE_FANOUT,
    members,
    key: { epoch: keyEpoch, check, shares: sealed },
  }
}
