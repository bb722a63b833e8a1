import { randomBytes } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { subsets } from '../../codec/positions.ts'
import { BLOCK, collect, expectContent, meshForTest, only, patched, symbolOf } from './support.ts'

const CODES = [
  { k: 2, r: 3, w: 4, n: 5 },
  { k: 1, r: 3, w: 3, n: 5 },
  { k: 2, r: 3, w: 3, n: 4 },
  { k: 1, r: 1, w: 3, n: 3 },
  { k: 2, r: 4, w: 3, n: 5 },
]

describe.each(CODES)('the code ($k, $r, $w, $n)', (code) => {
  const { k, r, w, n } = code
  const stripe = k * BLOCK

  test('writes through every smallest write set, and reads each result through every r-set', async () => {
    const mesh = await meshForTest({ code })
    const store = mesh.client
    const versions = new Map()
    const note = (name, bytes) => versions.set(name, [...(versions.get(name) ?? []), bytes])
    const latest = (name) => versions.get(name).at(-1)
    const put = async (name, bytes) => {
      const result = await store.put(name, bytes)
      note(name, bytes)
      return result
    }
    const patch = async (name, bytes, offset) => {
      const result = await store.patch(name, bytes, { offset })
      note(name, patched(latest(name), bytes, offset))
      return result
    }

    const writeSets = [...subsets(mesh.peerNames, Math.max(r, w))]
    const sizes = [
      6 * stripe + 5,
      0,
      100,
      5 * stripe,
      stripe - 1,
      7 * stripe + 1,
      1,
      2 * stripe,
      0,
      3 * stripe + 9,
    ]
    await put('grows', randomBytes(10))
    await put('shrinks', randomBytes(12 * stripe))
    await put('swings', randomBytes(3 * stripe))
    await put('empty', Buffer.alloc(0))
    for (const [round, writers] of writeSets.entries()) {
      await only(mesh, writers)
      expect((await put(`created/${round}`, randomBytes(stripe + round))).peersWritten).toEqual(writers)
      const updates = [
        await patch('grows', randomBytes(stripe / 2 + 77), latest('grows').length + 3 * round),
        await put('shrinks', latest('shrinks').subarray(0, -stripe - 13)),
        await put('swings', randomBytes(sizes[round])),
        await put('empty', Buffer.alloc(0)),
      ]
      for (const { peersWritten, version } of updates) {
        expect(peersWritten).toHaveLength(w)
        expect(writers).toEqual(expect.arrayContaining(peersWritten))
        expect(version).toBe(round + 2)
      }
    }

    // Earlier versions are read too, so every write set meets every read set.
    for (const readers of subsets(mesh.peerNames, r)) {
      await only(mesh, readers)
      const listed = (await collect(store.list())).map(({ name, version, size }) => [name, version, size])
      expect(listed).toEqual([...versions].map(([name, all]) => [name, all.length, all.at(-1).length]).sort())
      for (const [name, all] of versions) {
        await expectContent(mesh.store(readers[0]), name, all.at(-1), { strict: true })
        for (const [index, bytes] of all.entries())
          await expectContent(store, name, bytes, { version: index + 1 })
      }
    }
  })

  test('changes exactly w symbols in an update, and refuses with too few peers', async () => {
    const mesh = await meshForTest({ code })
    await mesh.client.put('file', randomBytes(3 * stripe))
    const symbols = () => Promise.all(mesh.peerNames.map((peer) => symbolOf(mesh, peer, 'file')))
    const before = await symbols()
    const { peersWritten } = await mesh.client.patch('file', 'x', { offset: stripe })
    const after = await symbols()
    expect(mesh.peerNames.filter((_, slot) => !before[slot].equals(after[slot]))).toEqual(peersWritten)
    expect(peersWritten).toHaveLength(w)

    const refusal = (count, needed, purpose) => ({
      name: 'TooFewPeersError',
      message: `${count} of ${n} peers reachable, ${needed} needed to ${purpose}; away: ${mesh.peerNames.slice(count).join(', ')}`,
      away: mesh.peerNames.slice(count),
    })
    const writers = Math.max(r, w)
    await only(mesh, mesh.peerNames.slice(0, writers - 1))
    for (const write of [() => mesh.client.put('file', 'lost'), () => mesh.client.remove('file')]) {
      await expect(write()).rejects.toMatchObject(refusal(writers - 1, writers, 'write'))
    }
    expect(await mesh.client.status()).toMatchObject({ canWrite: false, canRead: writers > r })
    await only(mesh, mesh.peerNames.slice(0, r - 1))
    await expect(mesh.client.get('file')).rejects.toMatchObject(refusal(r - 1, r, 'read'))

    await only(mesh, mesh.peerNames)
    expect(await mesh.client.stat('file')).toMatchObject({ version: 2, size: 3 * stripe })
  })
})
