// Failures that seeds have found, as scripts, since a seed's course shifts whenever the code changes.
import { expect, test } from 'vitest'
import { openTables } from '../../dist/protocol/tables/tables.js'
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

test('a read goes around bad symbols on a code with too many sets of r to try', async () => {
  const code = { k: 10, r: 20, w: 22, n: 32 }
  const world = await World.found(new Chance(1), {
    code,
    blockBytes: 8,
    treeFanout: 2,
    roles: Array(32).fill('member'),
  })
  const store = world.machines[0].run.member.coordinator
  const content = 'x'.repeat(3 * code.k * 8)
  const story = async () => {
    await store.put('a', sourceOf(content))
    await world.scheduler.sleep(100)
    for (const { drive } of world.peers.slice(0, 6))
      for (const file of drive.files.values()) file.seen = file.seen.map((byte) => ~byte)
    const download = await store.get('a')
    expect([String(Buffer.from(await download.bytes())), download.damagedPeers.length]).toEqual([content, 6])
  }
  await world.scheduler.run(story(), HOUR_MS)
})

test('a shrink is refused where the history has no room for the bytes cut off', () =>
  play(async (world, store) => {
    await store.put('a', sourceOf('x'.repeat(5000)))
    world.peers[0].drive.roomBytes = 1000
    await expect(store.put('a', sourceOf('short'))).rejects.toThrow('its disk is full')
    expect(await store.stat('a')).toMatchObject({ version: 1 })
  }))
