import { readFileSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs'

export const WAYS = ['truncated', 'zeroed', 'overwritten', 'missing']

const PAGE_BYTES = 4096
const HEADER_BYTES = 200

/** Damages a file in one of the `WAYS`, as `chance` chooses. Gives what it did, in words. */
export function harm(path, way, chance) {
  if (way === 'missing') {
    rmSync(path)
    return way
  }
  const { atime, mtime } = statSync(path)
  const original = readFileSync(path)
  let result
  // A node would dial or listen on an address that the damage has made up, and tests stay on loopback.
  do result = HARMS[way](Buffer.from(original), chance)
  while (addressesIn(result.bytes).some((address) => !addressesIn(original).includes(address)))
  writeFileSync(path, result.bytes)
  // Rot leaves the times as they were.
  if (chance.oneIn(2)) utimesSync(path, atime, mtime)
  return `${way} ${result.where} of ${original.length}`
}

const HARMS = {
  truncated(bytes, chance) {
    const length = chance.pick([0, bytes.length >> 1, bytes.length - 1, placeIn(bytes, chance)])
    return { bytes: bytes.subarray(0, Math.max(0, length)), where: `to ${length} bytes` }
  },

  zeroed(bytes, chance) {
    const length = chance.pick([bytes.length, PAGE_BYTES, PAGE_BYTES, 512])
    const place = placeIn(bytes, chance)
    const from = place - (place % Math.max(1, length))
    bytes.subarray(from, from + length).fill(0)
    return { bytes, where: `at ${from}+${length}` }
  },

  overwritten(bytes, chance) {
    if (bytes.length === 0) return { bytes: chance.bytes(PAGE_BYTES), where: 'beyond the end' }
    const [from, length] = [placeIn(bytes, chance), chance.pick([0, 0, 1, 8, 64, PAGE_BYTES])]
    if (length === 0) bytes[from] ^= 1 << chance.below(8)
    else chance.bytes(length).copy(bytes, from)
    return { bytes, where: length === 0 ? `in a bit at ${from}` : `at ${from}+${length}` }
  },
}

/** Mostly in a page that holds something, and often in its header, since the files have much padding. */
function placeIn(bytes, chance) {
  if (bytes.length === 0) return 0
  let place
  for (let tries = 0; tries < 20; tries++) {
    place = chance.below(bytes.length)
    if (chance.oneIn(3)) place -= (place % PAGE_BYTES) - ((place % PAGE_BYTES) % HEADER_BYTES)
    if (bytes.subarray(place, place + 32).some((byte) => byte !== 0)) break
  }
  return place
}

function addressesIn(bytes) {
  return bytes.toString('latin1').match(/\/(ip[46]|dns\w*)\/[\w.:-]+\/tcp\/\d+/g) ?? []
}
