// The attributes of deletions and renames, when the writer dies midway, and once the history has expired.
import assert from 'node:assert/strict'
import { RecordState } from '../../dist/protocol/schema/index.js'
import { sourceOf, tell, textOf } from './storytelling.js'

const storeOf = ({ run }) => run.member.coordinator
const by = (name) => ({ by: name })

async function newestOf(store, name) {
  const [{ kind, attributes }] = await store.history(name, { withAttributes: true })
  return [kind, attributes?.by]
}

/** The writer dies as soon as it has frozen "old". */
async function freeze({ world, writer }) {
  await storeOf(writer).put('old', sourceOf('text'), { attributes: by('creator') })
  world.onMessage = (_, __, { commit }) => {
    if (commit?.record.state === RecordState.FROZEN && writer.run) world.crash(writer)
  }
  void storeOf(writer).move('old', 'new', { attributes: by('arriver'), leavingAttributes: by('leaver') })
  await world.scheduler.sleep(10_000)
  assert.ok(!writer.run)
}

export const ATTRIBUTES = {
  'whoever finishes a rename gives both names their new attributes': () =>
    tell(async (stage) => {
      await freeze(stage)
      const store = storeOf(stage.reader)
      assert.deepEqual(await newestOf(store, 'old'), ['moved', 'leaver'])
      assert.deepEqual(await newestOf(store, 'new'), ['content', 'arriver'])
    }),

  'a rename that loses its new name leaves no trace in the attributes': () =>
    tell(async (stage) => {
      await freeze(stage)
      const store = storeOf(stage.reader)
      await store.remove('new', { ifLatest: 0, attributes: by('rival') })
      assert.deepEqual(await newestOf(store, 'old'), ['content', 'creator'])
      await store.move('old', 'third')
      assert.deepEqual(await newestOf(store, 'old'), ['moved', undefined])
      assert.deepEqual(await newestOf(store, 'third'), ['content', 'creator'])
    }),

  'a renamed body outlives a deletion of its old name, which keeps its attributes for good': () =>
    tell(async ({ world, writer }) => {
      const store = storeOf(writer)
      await store.put('old', sourceOf('text'))
      await world.scheduler.sleep(100)
      world.crash(world.peers[2])
      await store.move('old', 'new')
      await store.remove('old', { ifLatest: 2, attributes: by('deleter') })
      world.boot(world.peers[2])
      world.startUpkeep()
      for (let round = 0; round < 3; round++) {
        for (const machine of world.machines) {
          machine.wallOffsetMs += 100 * 86_400_000
          machine.elapsedOffsetMs += 11 * 60_000
        }
        await world.scheduler.sleep(70_000)
      }
      assert.equal(await textOf(store, 'new'), 'text')
      assert.ok((await store.scrub()).healthy)
      assert.deepEqual(await newestOf(store, 'old'), ['deleted', 'deleter'])
    }),
}
