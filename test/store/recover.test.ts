import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { subsets } from '../../codec/positions.ts'
import { openRecovery } from '../../node/index.ts'
import { FIVE_AND_A_CLIENT, foundedForTest } from './founded.ts'
import { collect, digest, fingerprint } from './support.ts'

test('gets every object out of any r directories, and changes none of them', async () => {
  const founded = await foundedForTest(undefined, FIVE_AND_A_CLIENT)
  const { root, keys, nodes } = founded
  const peers = Object.keys(keys).slice(0, 5)
  const sources = (names) => names.map((name) => ({ directory: join(root, name), privateKey: keys[name] }))
  await founded.start(...peers, 'client')
  const { store } = nodes.client
  const objects = { large: randomBytes(3_000_000), 'a/small': randomBytes(10), empty: Buffer.alloc(0) }

  await store.put('large', randomBytes(1_000_000))
  await store.put('deleted', 'x')
  await founded.stop('peer2')
  await store.put('renamed', objects['a/small'])
  await store.move('renamed', 'a/small')
  await store.remove('deleted')
  await store.put('empty', objects.empty)
  await expect(openRecovery(sources(peers))).rejects.toMatchObject({ name: 'DirectoryInUseError' })
  // Stopping at once leaves this delta partly folded in.
  await store.put('large', objects.large)
  await Promise.all(Object.keys(nodes).map((name) => founded.stop(name)))
  const before = await fingerprint(root)

  const expected = Object.fromEntries(Object.entries(objects).map(([name, bytes]) => [name, digest(bytes)]))
  for (const some of [...subsets(peers, 3), [...peers, 'peer1', 'client']]) {
    const recovery = await openRecovery(sources(some))
    const found = {}
    for await (const object of recovery.objects()) found[object.name] = digest(await object.bytes())
    await recovery.close()
    expect(found).toEqual(expected)
  }

  const tooFew = await openRecovery(sources(['peer1', 'peer2', 'client']))
  await expect(collect(tooFew.objects())).rejects.toMatchObject({ name: 'TooFewPeersError' })
  await tooFew.close()
  expect(await fingerprint(root)).toEqual(before)
})
