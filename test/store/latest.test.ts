// Conditions on a name's latest version, and the attributes of deletions and renames.
import { expect, test } from 'vitest'
import { collect, expectContent, meshForTest } from './support.ts'

const code = { k: 1, r: 2, w: 2, n: 3 }

const historyOf = async (store, name) =>
  (await store.history(name, { withAttributes: true })).map(({ version, kind, attributes }) => [
    version,
    kind,
    attributes?.by,
  ])

test('`ifLatest` tells deletions apart, and fails before a missing object does', async () => {
  const { client } = await meshForTest({ code })
  await client.put('a', 'one', { ifLatest: 0 })
  await client.patch('a', 'O', { offset: 0, ifLatest: 1 })
  await client.remove('a', { ifLatest: 2 })
  await client.put('here', '')
  const changes = [
    (name, ifLatest) => client.put(name, '', { ifLatest }),
    (name, ifLatest) => client.patch(name, 'x', { offset: 0, ifLatest }),
    (name, ifLatest) => client.remove(name, { ifLatest }),
    (name, ifLatest) => client.remove(name, { ifLatest, attributes: { by: 'ann' } }),
    (name, ifLatest) => client.restore(name, { ifLatest }),
    (name, ifLatest) => client.move(name, 'free', { ifLatest }),
    (name, ifTargetLatest) => client.move('here', name, { ifTargetLatest }),
    (name, ifTargetLatest) => client.move('missing', name, { ifTargetLatest }),
  ]
  for (const change of changes) {
    const conflict = { name: 'VersionConflictError', currentVersion: 0 }
    await expect(change('a', 0)).rejects.toMatchObject(conflict)
    await expect(change('a', 2)).rejects.toThrow('"a" has 3 as its latest version, not 2')
    await expect(change('never', 1)).rejects.toMatchObject(conflict)
    await expect(change('a', -1)).rejects.toMatchObject({ name: 'InvalidInputError' })
  }
  for (const options of [{ ifLatest: 3 }, { attributes: { by: 'ann' } }])
    await expect(client.remove('a', options)).rejects.toMatchObject({ name: 'NotFoundError' })
  expect(await client.restore('a', { ifLatest: 3 })).toMatchObject({ version: 4, restoredVersion: 2 })
})

test('a deletion with attributes may follow nothing, a deletion or a rename, and outlasts every repair', async () => {
  const mesh = await meshForTest({ code })
  const { client } = mesh
  const bury = (name, ifLatest, by) => client.remove(name, { ifLatest, attributes: { by } })
  await client.put('deleted', 'old')
  await client.put('moved', 'kept', { attributes: { by: 'ann' } })
  await mesh.stop('peer3')
  await bury('unused', 0, 'ann')
  await bury('deleted', 1, 'ann')
  await bury('deleted', 2, 'bob')
  await client.move('moved', 'new', { attributes: { by: 'bob' }, leavingAttributes: { by: 'carol' } })
  await bury('moved', 2, 'dan')
  await mesh.start('peer3')

  expect(await historyOf(client, 'moved')).toEqual([
    [3, 'deleted', 'dan'],
    [2, 'moved', 'carol'],
    [1, 'content', 'ann'],
  ])
  expect(await historyOf(client, 'new')).toEqual([[1, 'content', 'bob']])
  expect((await client.history('new'))[0]).not.toHaveProperty('attributes')
  await expect(client.restore('unused')).rejects.toThrow('no earlier version')
  await expectContent(client, 'deleted', 'old', { version: 1 })

  expect(await client.scrub({ repair: true })).toMatchObject({ healthy: true, objects: 1 })
  await client.refresh({ all: true })
  await client.reshape({ code: { k: 2, r: 2, w: 3, n: 3 } })
  await mesh.stop('peer1')
  const { entries } = await client.changes()
  const deletions = entries.flatMap(({ object, version, attributes }) =>
    object ? [] : `${attributes.by} ${version}`,
  )
  expect(deletions.sort()).toEqual(['ann 1', 'bob 3', 'dan 3'])
  expect(await collect(client.list())).toMatchObject([{ name: 'new', attributes: { by: 'bob' } }])
  await expectContent(client, 'new', 'kept')
})

test('a rename can clear the attributes, and changes nothing if it cannot carry them', async () => {
  const { client } = await meshForTest({ code })
  const longName = (letter) => Array(4).fill(letter.repeat(255)).join('/')
  const attributes = { by: 'x'.repeat(2030) }
  await client.put(longName('a'), 'one', { attributes })
  await expect(
    client.move(longName('a'), longName('b'), { attributes, leavingAttributes: attributes }),
  ).rejects.toMatchObject({
    name: 'InvalidInputError',
    message: expect.stringContaining('too long together'),
  })
  expect(await collect(client.list())).toMatchObject([{ name: longName('a'), version: 1 }])
  await client.move(longName('a'), 'b', { attributes: {} })
  expect(await client.stat('b')).not.toHaveProperty('attributes')
})
