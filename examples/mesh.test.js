// A test of one's own code against a real mesh. Run it with: node examples/mesh.test.js
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { createTestMesh } from 'rwmesh/testing'

/** The code under test: a counter that any number of members may raise at once. */
async function increment(store, name) {
  for (let tries = 0; tries < 20; tries++) {
    const current = await store.get(name)
    const next = Number(new TextDecoder().decode(await current.bytes())) + 1
    try {
      await store.put(name, String(next), { ifVersion: current.version })
      return next
    } catch (error) {
      if (error.name !== 'VersionConflictError') throw error
    }
  }
  throw new Error(`${name} is too busy`)
}

test('the counter loses no increment while peers come and go', async (t) => {
  const mesh = await createTestMesh()
  t.after(() => mesh.close())
  await mesh.client.put('visits', '0')

  await mesh.stop('peer5')
  const counts = await Promise.all([
    increment(mesh.client, 'visits'),
    increment(mesh.store('peer1'), 'visits'),
  ])
  assert.deepEqual(counts.sort(), [1, 2])

  await mesh.stop('peer1')
  await assert.rejects(increment(mesh.client, 'visits'), {
    name: 'TooFewPeersError',
    away: ['peer1', 'peer5'],
  })

  await mesh.start('peer5')
  assert.equal(await increment(mesh.store('peer5'), 'visits'), 3)
})
