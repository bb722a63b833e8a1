// Failures that seeds have found, as scripts, since a seed's course shifts whenever the code changes.
import { expect, test } from 'vitest'
import { openTables } from '../../dist/protocol/peer/rows.js'
import { Chance } from './chance.js'
import { Drive } from './drive.js'
import { HOUR_MS } from './simulate.js'
import { World } from './world.js'

const sourceOf = (text) => ({ open: () => [Buffer.from(text)] })

/** Three peers that all take every write, under twenty timings. */
async function play(story) {
  for (let seed = 1; seed <= 20; seed++) {
    const roles = ['member', 'member', 'member', 'client']
    const world = await World.found(new Chance(seed), {
      code: { k: 1, r: 1, w: 3, n: 3 },
      blockBytes: 64,
      treeFanout: 2,
      roles,
    })
    await world.scheduler.run(story(world, world.machines[3].run.member.coordinator), HOUR_MS)
  }
}

test('a write that is pending while an emptied peer is rebuilt does not leave it without its symbol', () =>
  play(async (world, store) => {
    const [writer, witness, emptied] = world.peers
    world.onMessage = (_, to, { accept }) => {
      if (!accept) return
      world.crash(writer)
      if (to === emptied) world.crash(emptied)
    }
    void writer.run.member.coordinator.put('a', sourceOf('pending'))
    await world.scheduler.sleep(10_000)
    emptied.drive = new Drive(world.chance)
    emptied.drive.change([openTables(emptied.drive).meta.put('rebuilding', { value: 1 })])
    world.calm()
    expect(witness.drive.keys('staged/')).toHaveLength(1)

    expect(await store.scrub({ repair: true })).toMatchObject({ healthy: true })
    await witness.run.member.coordinator.stat('a')
    expect(await store.scrub()).toMatchObject({ healthy: true, objects: 1 })
  }))

test('a scrub finds a delta that cannot be folded in, though no read meets it', () =>
  play(async (world, store) => {
    const { drive } = world.peers[0]
    await store.put('a', sourceOf('first'))
    const [key] = drive.keys('blob/')
    drive.change([{ key, value: drive.rows.get(key).map((byte) => byte ^ 1) }])
    await store.put('a', sourceOf(''))

    expect((await store.scrub({ repair: true })).peers[0]).toMatchObject({
      missingSymbols: 1,
      damaged: false,
    })
    await store.put('a', sourceOf('third'))
    expect(await store.scrub()).toMatchObject({ healthy: true })
  }))
