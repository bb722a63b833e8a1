import { randomBytes } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { deflateRawSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { subsets } from '../../codec/positions.ts'
import { identityOf } from '../../node/fleet/keys.ts'
import { combineShares, openShare } from '../../protocol/sealing/shares.ts'
import { FIVE_AND_A_CLIENT, foundedForTest } from './founded.ts'
import { BLOCK, expectContent, filesUnder, flipBit, meshForTest, symbolOf } from './support.ts'

const MIB = 2 ** 20

/** Chi-squared over the byte values, with a false alarm less than once in 10^12, and no gain from compression. */
function looksRandom(bytes) {
  const counts = new Array(256).fill(0)
  for (const byte of bytes) counts[byte]++
  const expected = bytes.length / 256
  const chiSquared = counts.reduce((sum, count) => sum + (count - expected) ** 2 / expected, 0)
  return bytes.length >= BLOCK && chiSquared < 460 && deflateRawSync(bytes).length >= bytes.length
}

test('the randomness check fails for zeros, a little bias and repetition', () => {
  expect(looksRandom(randomBytes(MIB))).toBe(true)
  expect(looksRandom(Buffer.alloc(MIB))).toBe(false)
  expect(looksRandom(randomBytes(MIB).fill(0, 0, 2048))).toBe(false)
  expect(looksRandom(Buffer.concat(Array(64).fill(randomBytes(BLOCK / 2))))).toBe(false)
})

test.each([
  { code: { k: 2, r: 3, w: 4, n: 5 }, away: [] },
  { code: { k: 2, r: 3, w: 4, n: 5 }, away: ['peer5'] },
  // Here one peer's delta is a multiple of the change, and two absent peers leave no slack at all.
  { code: { k: 1, r: 3, w: 3, n: 5 }, away: ['peer4', 'peer5'] },
])('zeros give random symbols and deltas: k = $code.k, away at creation: $away', async ({ code, away }) => {
  const mesh = await meshForTest({ code })
  await mesh.stop(...away)
  // Zeros are patched over other bytes too, since a patch that changes nothing sends nothing.
  await mesh.client.put('zeros', Buffer.alloc(2 * MIB).fill(0xff, MIB))
  await mesh.start(...away)
  const symbols = () => Promise.all(mesh.peerNames.map((peer) => symbolOf(mesh, peer, 'zeros')))
  const before = await symbols()
  expect(before.map(looksRandom)).toEqual(mesh.peerNames.map((peer) => !away.includes(peer)))

  // With exactly w up, peer5 must be written, however late it answers.
  const asleep = mesh.peerNames.slice(0, code.n - code.w)
  await mesh.stop(...asleep)
  const { peersWritten } = await mesh.store('peer5').patch('zeros', Buffer.alloc(2 * MIB), { offset: MIB })
  await mesh.start(...asleep)
  expect(peersWritten).toContain('peer5')
  const after = await symbols()
  // From a little past the patch's start, every stripe and node has changed.
  const changedFrom = MIB / code.k + BLOCK
  for (const slot of peersWritten.map((peer) => mesh.peerNames.indexOf(peer))) {
    const delta = after[slot].map((byte, at) => byte ^ (before[slot][at] ?? 0))
    expect(looksRandom(delta.subarray(changedFrom))).toBe(true)
    expect(looksRandom(after[slot].subarray(changedFrom))).toBe(true)
  }
  await expectContent(mesh.client, 'zeros', Buffer.alloc(3 * MIB))
})

test('no content, name or key is on any disk or in any log, and fewer than r shares open nothing', async () => {
  const founded = await foundedForTest(undefined, FIVE_AND_A_CLIENT)
  const { root, configuration, keys, nodes, logged } = founded
  await founded.start(...Object.keys(keys))
  const { store } = nodes.client
  const [name, newName, phrase] = [
    'plans/merger-with-acme.txt',
    'plans/called-off.txt',
    'the price is nine million',
  ]
  const shares = new Map(
    await Promise.all(
      [0, 1, 2, 3, 4].map(async (slot) => [
        slot,
        await openShare(configuration, slot, identityOf(keys[`peer${slot + 1}`])),
      ]),
    ),
  )
  const key = Buffer.from(combineShares(configuration.code, shares, configuration.key.check))
  const secrets = [
    ...['merger-with-acme', 'called-off', phrase].map((text) => Buffer.from(text)),
    key,
    ...shares.values(),
  ]
  const spellings = secrets.flatMap((secret) => [
    secret,
    Buffer.from(secret).toString('hex'),
    Buffer.from(secret).toString('base64url').slice(0, -2),
  ])
  const leaks = (bytes) => spellings.filter((spelling) => bytes.includes(spelling))
  const expectNoLeak = async () => {
    // Files come and go while the nodes run.
    const contents = await Promise.all(
      (await filesUnder(root)).map((file) => readFile(file).catch(() => Buffer.alloc(0))),
    )
    expect([...contents, Buffer.from(logged.join())].flatMap(leaks)).toEqual([])
  }
  expect(leaks(Buffer.from(`... ${phrase} ...`))).toHaveLength(1)

  await store.put(name, phrase)
  // A stream this long is spooled to disk while it is written.
  await store.put(
    name,
    (async function* () {
      yield Buffer.from(phrase.repeat(250_000))
      expect(await filesUnder(join(root, 'client', 'spool'))).toHaveLength(1)
      await expectNoLeak()
    })(),
  )
  await store.patch(name, phrase, { offset: 7 })
  await store.move(name, newName)
  await store.put('other', phrase.repeat(50_000))
  for (const file of await filesUnder(join(root, 'peer1', 'files'))) await flipBit(file, 0)
  await store.scrub({ repair: true })
  await store.remove(newName)
  await founded.stop(...Object.keys(keys))
  expect(logged.join()).toContain('corrupt symbol')
  await expectNoLeak()

  for (const few of subsets([...shares], 2)) {
    const guessed = new Map([...few, [[0, 1, 2].find((slot) => !new Map(few).has(slot)), new Uint8Array(32)]])
    expect(combineShares(configuration.code, guessed, configuration.key.check)).toBeUndefined()
  }
  await expect(openShare(configuration, 0, identityOf(keys.peer2))).rejects.toMatchObject({
    name: 'FormatError',
  })
})
