import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { BLOCK, collect, expectContent, meshForTest, only, patched } from './support.ts'

/** Follows the feed as a watcher would, and keeps the highest version of each name. */
function follower(store) {
  const seen = new Map()
  let cursor
  const catchUp = async (waitMs?) => {
    const fresh = []
    for (let complete = false; !complete; ) {
      const page = await store().changes({ cursor, waitMs })
      ;({ cursor, complete } = page)
      for (const entry of page.entries) {
        if (entry.version > (seen.get(entry.id)?.version ?? 0)) seen.set(entry.id, entry)
        fresh.push(entry)
      }
    }
    return fresh
  }
  return { catchUp, objects: () => [...seen.values()].flatMap(({ object }) => object ?? []) }
}

test('the feed shows every acknowledged change, whichever peers are there, and then only news', async () => {
  const mesh = await meshForTest()
  const { catchUp, objects } = follower(() => mesh.client)
  await Promise.all(Array.from({ length: 300 }, (_, index) => mesh.client.put(`many/${index}`, '')))
  await mesh.client.put('a', 'one')
  await catchUp()
  expect(objects()).toHaveLength(301)
  const { bodyId } = objects().find(({ name }) => name === 'a')

  const waiting = catchUp(30_000)
  await mesh.store('peer2').put('b', 'two')
  expect((await waiting).length).toBeLessThan(50)
  await catchUp()
  expect(objects()).toHaveLength(302)

  await mesh.stop('peer1')
  await mesh.client.move('a', 'c')
  await mesh.client.remove('b')
  await only(mesh, ['peer1', 'peer4', 'peer5'])
  await catchUp()
  expect(objects().filter(({ name }) => !name.startsWith('many'))).toMatchObject([{ name: 'c', bodyId }])
  await expect(mesh.client.changes({ cursor: 'nonsense' })).rejects.toThrow('not one that this feed gave')
})

test('attributes go with a version through patch, move and restore', async () => {
  const { client } = await meshForTest()
  const attributes = { mode: '755' }
  await client.put('a', 'one', { attributes })
  await client.patch('a', 'x', { offset: 0 })
  await client.move('a', 'b')
  expect(await collect(client.list())).toMatchObject([{ name: 'b', attributes }])
  await client.put('b', 'plain')
  expect(await client.stat('b')).not.toHaveProperty('attributes')
  await client.restore('b')
  expect(await client.stat('b')).toMatchObject({ attributes })
  await expect(client.put('c', '', { attributes: { long: 'x'.repeat(3000) } })).rejects.toThrow('too long')
})

test('a read fetches only the stripes that differ from what the caller has', async () => {
  const { client } = await meshForTest()
  const old = randomBytes(100 * BLOCK + 5)
  const current = patched(old, Buffer.from('changed'), 41 * BLOCK)
  await client.put('a', current)
  const received = async () => (await client.status()).traffic.bytesReceived
  const before = await received()
  await expectContent(client, 'a', current, { reuse: async (at, length) => old.subarray(at, at + length) })
  expect((await received()) - before).toBeLessThan(12 * BLOCK)
  await expectContent(client, 'a', current, { reuse: async () => Buffer.alloc(7) })
})
