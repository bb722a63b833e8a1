import { openDirectory } from '../../dist/node/disk/directory.js'
import { silentLog, systemClock, systemRandom } from '../../dist/node/os/system.js'
import { Member } from '../../dist/protocol/member/member.js'
import { dealKey } from '../../dist/protocol/sealing/shares.js'
import { identityOf } from '../simulator/identity.js'

const code = { k: 1, r: 1, w: 1, n: 1 }
const identity = identityOf('solo')

/** One peer, so that nothing can make up for its mistakes. Tiny blocks take tiny objects down every path. */
const draft = {
  format: 1,
  storeId: '0'.repeat(32),
  epoch: 1,
  code,
  blockBytes: 16,
  treeFanout: 8,
  members: [{ name: 'solo', id: 'solo', role: 'member', slot: 0 }],
}
export const SOLO = {
  ...draft,
  key: await dealKey(draft, undefined, { ...identity, random: (target) => target.fill(7) }),
}

/** The production member on the real disk store. It reaches its own symbol directly, and needs no network. */
export async function openSolo(directory, { wrapDisk = (disk) => disk, log = silentLog } = {}) {
  const { disk, close } = await openDirectory(directory, 'solo', SOLO)
  const environment = { disk: wrapDisk(disk), clock: systemClock, random: systemRandom, log }
  const member = new Member({ ...environment, configuration: SOLO, identity })
  return { member, store: member.coordinator, disk, close: () => member.stop().then(close) }
}

export const sourceOf = (bytes) => ({ open: () => [bytes] })
