import { checkParameters } from '../../codec/parameters.ts'
import type { CodeParameters, Role } from '../../protocol/api.ts'
import {
  CONFIGURATION_FORMAT,
  type Configuration,
  checkMembers,
  checkSlots,
} from '../../protocol/configuration.ts'
import { normalizeMemberName } from '../../protocol/names.ts'
import { dealKey } from '../../protocol/sealing/shares.ts'
import { randomId } from '../../protocol/support/ids.ts'
import { systemRandom } from '../os/system.ts'
import { publicKeyOf, sealShare } from './keys.ts'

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

export interface BeginStoreInit {
  /** The default is (2, 3, 4, 5). */
  code?: CodeParameters
  founder: { name: string; id: string }
}

/**
 * Makes the configuration of a new store, to be given to every member. It needs no network.
 * The store key is drawn here, split among the n peers and forgotten.
 */
export async function foundStore(init: FoundStoreInit): Promise<Configuration> {
  const draft = keyless(init)
  checkSlots(draft.members, 'slot', draft.code.n)
  return { ...draft, format: 1, key: await dealKey(draft, undefined, { sealShare, random: systemRandom }) }
}

/** Makes the configuration of a store that others will join by invitation. It gets its key when all n have. */
export async function beginStore({ code = DEFAULT_CODE, founder }: BeginStoreInit): Promise<Configuration> {
  const init = { code, members: [{ name: normalizeMemberName(founder?.name), id: founder.id }] }
  return code?.n === 1 ? foundStore(init) : keyless(init)
}

function keyless({ code = DEFAULT_CODE, members: founders }: FoundStoreInit): Configuration {
  checkParameters(code)
  const { k, r, w, n } = code
  let filled = 0
  const members = founders.map(({ name, id, role = 'member' }) =>
    role !== 'client' && filled < n ? { name, id, role, slot: filled++ } : { name, id, role },
  )
  checkMembers(members)
  for (const { id } of members) publicKeyOf(id)
  return {
    format: CONFIGURATION_FORMAT,
    storeId: randomId(systemRandom),
    epoch: 1,
    code: { k, r, w, n },
    blockBytes: BLOCK_BYTES,
    treeFanout: TREE_FANOUT,
    members,
    key: { epoch: 0, check: '', shares: [] },
  }
}
