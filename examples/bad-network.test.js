// One's own code on a slow line, in a partition and on a rotten disk. Run it with: node examples/bad-network.test.js
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { createTestMesh } from 'rwmesh/testing'

/** The code under test: it keeps the notes that the store cannot take now, and sends them later. */
class Outbox {
  waiting = new Map()

  constructor(store) {
    this.store = store
  }

  async save(name, text) {
    this.waiting.set(name, text)
    await this.flush()
  }

  async flush() {
    for (const [name, text] of this.waiting) {
      try {
        await this.store.put(name, text)
        this.waiting.delete(name)
      } catch (error) {
        if (error.name !== 'TooFewPeersError') throw error
      }
    }
  }
}

const read = async (store, name) => new TextDecoder().decode(await (await store.get(name)).bytes())

test('no note is lost on a bad network', async (t) => {
  // With TypeScript or Node 24, `await using mesh = …` does the work of the second line.
  const mesh = await createTestMesh({ clients: 2 })
  t.after(() => mesh.close())
  const laptop = new Outbox(mesh.client)
  const office = mesh.store('client2')

  await mesh.link('client', { up: '1mbit', down: '10mbit', delay: 30 })
  await laptop.save('notes/home', 'written on a slow line')
  assert.equal(await read(office, 'notes/home'), 'written on a slow line')

  await mesh.partition(['client', 'peer1'], ['client2', 'peer2', 'peer3', 'peer4', 'peer5'])
  await laptop.save('notes/train', 'written in a tunnel')
  assert.equal(laptop.waiting.size, 1)

  await mesh.heal()
  await laptop.flush()
  assert.equal(laptop.waiting.size, 0)

  await mesh.damage('peer2', 'notes/train')
  assert.equal((await office.scrub()).healthy, false)
  assert.equal(await read(office, 'notes/train'), 'written in a tunnel')
})
