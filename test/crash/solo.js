import { openDirectory } from '../../dist/node/disk/directory.js'
import { silentLog, systemClock, systemRandom } from '../../dist/node/system.js'
import { Member } from '../../dist/protocol/member.js'
import { dealKey } from '../../dist/protocol/sealing/shares.js'

const code = { k: 1, r: 1, w: 1, n: 1 }
const { shares, check } = dealKey(code, (target) => target.fill(7))

/** One peer, so that nothing can make up for its mistakes. Tiny blocks take tiny objects down every path. */
export const SOLO = {
  format: 1,
  storeId: '0'.repeat(32),
  epoch: 1,
  code,
  blockBytes: 16,
  treeFanout: 8,
  members: [{ name: 'solo', id: 'solo', role: 'member', slot: 0 }],
  key: { epoch: 1, check, shares: [''] },
}

/** The production member on the real disk store. It reaches its own symbol directly, and needs no network. */
export async function openSolo(directory, { wrapDisk = (disk) => disk, log = silentLog } = {}) {
  const { disk, close } = await openDirectory(directory, 'solo', SOLO)
  const environment = { disk: wrapDisk(disk), clock: systemClock, random: systemRandom, log }
  const member = new Member({ ...environment, configuration: SOLO, id: 'solo', share: shares[0] })
  return { member, store: member.coordinator, disk, close: () => member.stop().then(close) }
}

export const sourceOf = (bytes) => ({ open: () => [bytes] })
