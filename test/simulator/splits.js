// A disk image that is put back cannot be seen, and may split an object. The split is found, and no content is lost.

import assert from 'node:assert/strict'
import { OfflineReader } from '../../dist/protocol/member/recovery.js'
import { RefusalReason } from '../../dist/protocol/schema/index.js'
import { intercept, sourceOf, tell, textOf } from './storytelling.js'

const SEEDS = Number(process.env.SPLIT_SEEDS ?? 12)

const storeOf = ({ run }) => run.member.coordinator

async function contentsOf(store) {
  const contents = {}
  for await (const { name } of store.list()) contents[name] = await textOf(store, name)
  return contents
}

/** Ann and Carol take `first`. Carol's image is put back, and Bob and Carol take `second`. Nobody keeps a mark. */
async function split({ world, writer, operator }, first, second) {
  const [ann, bob, carol] = world.peers
  await world.scheduler.sleep(100)
  world.crash(carol)
  const image = carol.drive.image()
  world.boot(carol)
  const branches = []
  for (const [away, client, work] of [
    [bob, writer, first],
    [ann, operator, second],
  ]) {
    world.crash(away)
    await work(storeOf(client))
    branches.push(await contentsOf(storeOf(client)))
    await world.scheduler.sleep(100)
    for (const machine of world.machines) world.crash(machine)
    if (away === bob) carol.drive = image
    for (const machine of world.machines) if (machine !== ann || away === ann) world.boot(machine)
  }
  return branches
}

const putting =
  (...texts) =>
  async (store) => {
    for (const text of texts) await store.put('plan.txt', sourceOf(text))
  }

/** Every set of r peers must give all the contents, also once the history has expired. */
async function expectKept({ world, reader }, texts) {
  const store = storeOf(reader)
  const repair = await store.scrub({ repair: true })
  assert.deepEqual(repair.splits?.filter(({ mended }) => !mended) ?? [], [])
  world.startUpkeep()
  for (const machine of world.machines) {
    machine.wallOffsetMs += 100 * 86_400_000
    machine.elapsedOffsetMs += 11 * 60_000
  }
  await world.scheduler.sleep(70_000)
  const { healthy, splits } = await store.scrub()
  assert.deepEqual([healthy, splits], [true, undefined])
  for (const { id } of world.peers) {
    world.cuts.add(`${reader.id}>${id}`)
    const kept = Object.values(await contentsOf(store))
    assert.deepEqual(
      texts.filter((text) => !kept.includes(text)),
      [],
      `lost, with ${JSON.stringify(kept)} left`,
    )
    world.cuts.clear()
  }
}

/** Up to four changes. Every content is new, so that it tells which write it came from. */
const someChanges =
  ({ chance }, label) =>
  async (store) => {
    for (let count = 1 + chance.below(4); count > 0; count--) {
      const text = `${label}${count} `.repeat(1 + chance.below(8))
      const [name, other] = chance.shuffled(['a', 'b'])
      const change = chance.pick([
        () => store.put(name, sourceOf(text)),
        () => store.put(name, sourceOf(text)),
        () => store.patch(name, sourceOf(text), { offset: 3 }),
        () => store.remove(name),
        () => store.move(name, other),
        () => store.move(name, label),
      ])
      await change().catch((error) => assert.match(error.name, /NotFound|VersionConflict/))
    }
  }

export const SPLITS = {
  'two records at one step stop reads and writes, and a repair keeps both': () =>
    tell(async (stage) => {
      const { world, reader } = stage
      await split(stage, putting('A'), putting('B'))
      const store = storeOf(reader)
      world.crash(world.peers[2])
      await assert.rejects(store.get('plan.txt'), /"plan.txt" is split/)
      await assert.rejects(store.put('plan.txt', sourceOf('C')), /is split/)
      const found = await store.scrub()
      assert.deepEqual(
        [found.healthy, found.splits],
        [false, [{ name: 'plan.txt', copies: [], mended: false }]],
      )
      world.boot(world.peers[2])

      const { healthy, splits } = await store.scrub({ repair: true })
      assert.ok(healthy && splits[0].mended)
      assert.match(splits[0].copies.join(), /^plan\.conflict-split-\w{8}-v1\.txt$/)
      assert.deepEqual(Object.values(await contentsOf(store)).sort(), ['A', 'B'])
      assert.equal((await store.stat('plan.txt')).version, 2)
      await expectKept(stage, ['A', 'B'])
    }),

  'a deletion that ends the furthest branch keeps its attributes': () =>
    tell(async (stage) => {
      const attributes = { by: 'bob' }
      await split(stage, putting('A'), async (store) => {
        await putting('B')(store)
        await store.remove('plan.txt', { attributes })
      })
      await expectKept(stage, ['A'])
      const [newest] = await storeOf(stage.reader).history('plan.txt', { withAttributes: true })
      assert.deepEqual([newest.version, newest.kind, newest.attributes], [3, 'deleted', attributes])
    }),

  'recovery from the disks gives both branches': () =>
    tell(async (stage) => {
      const { world } = stage
      await split(stage, putting('A'), putting('B1', 'B2'))
      const disks = world.peers.map(({ run, configuration }) => ({ configuration, ...run.member.init }))
      const recovered = {}
      for await (const { name, bytes } of (await OfflineReader.open(disks, disks[0])).objects())
        recovered[name.replace(/-\w{8}-/, '-')] = String(Buffer.from(await bytes()))
      assert.deepEqual(recovered, { 'plan.txt': 'B2', 'plan.conflict-split-v1.txt': 'A' })
    }),

  'a branch that is one step ahead does not hide the split': () =>
    tell(async (stage) => {
      await split(stage, putting('A'), putting('B1', 'B2'))
      stage.world.crash(stage.world.peers[2])
      await assert.rejects(storeOf(stage.reader).get('plan.txt'), /is split/)
    }),

  'a split that all peers have moved past is found in their histories': () =>
    tell(async (stage) => {
      const { operator } = stage
      await putting('first')(storeOf(operator))
      await split(stage, putting('A1', 'A2'), putting('B1', 'B2', 'B3', 'B4'))
      // Ann hears the commit of this one.
      await putting('B5')(storeOf(operator))
      await expectKept(stage, ['A2', 'B5'])
    }),

  'maintenance mends a split when its two sides meet': () =>
    tell(async (stage) => {
      await split(stage, putting('A'), putting('B1', 'B2', 'B3'))
      stage.world.startUpkeep()
      await stage.world.scheduler.sleep(60_000)
      assert.deepEqual(Object.values(await contentsOf(storeOf(stage.reader))).sort(), ['A', 'B3'])
      const { lastScrub } = await stage.world.peers[0].run.member.status()
      assert.equal(lastScrub.report.splits[0].mended, true)
    }),

  'maintenance finds a split that later writes have covered': () =>
    tell(async (stage) => {
      const { world, operator, reader } = stage
      await split(stage, putting('A'), putting('B1', 'B2', 'B3'))
      await putting(...Array.from({ length: 140 }, (_, index) => `C${index}`))(storeOf(operator))
      world.startUpkeep()
      await world.scheduler.sleep(60_000)
      assert.deepEqual(Object.values(await contentsOf(storeOf(reader))).sort(), ['A', 'C139'])
    }),

  'a comparison that reaches no other history confirms nothing': () =>
    tell(async (stage) => {
      const { world } = stage
      await split(stage, putting('A'), putting('B1', 'B2', 'B3'))
      const busy = { id: 0, epoch: 0, refusal: { reason: RefusalReason.BUSY, detail: 'busy' } }
      const undoes = world.peers
        .slice(1)
        .map((peer) => intercept(peer, ({ history }, answer) => (history ? busy : answer())))
      await storeOf(world.peers[0]).scrub({ repair: true })
      for (const undo of undoes) undo()
      await expectKept(stage, ['A', 'B3'])
    }),

  'a reshape and a refresh do not end the history of a split': () =>
    tell(async (stage) => {
      await split(stage, putting('A'), putting('B1', 'B2', 'B3'))
      const { coordinator, fleet } = stage.operator.run.member
      await assert.rejects(coordinator.refresh({ all: true }), /is split/)
      await assert.rejects(fleet.reshape({ code: { k: 2, r: 2, w: 3, n: 3 } }), /is split/)
      await coordinator.scrub({ repair: true })
      await fleet.reshape()
      assert.deepEqual(Object.values(await contentsOf(coordinator)).sort(), ['A', 'B3'])
    }),

  'a peer that skipped steps of one history is told so, once': () =>
    tell(async ({ world, operator }) => {
      const [ann] = world.peers
      await putting('1')(storeOf(operator))
      await world.scheduler.sleep(100)
      world.crash(ann)
      await putting('2', '3')(storeOf(operator))
      world.boot(ann)
      await putting('4')(storeOf(operator))
      await world.scheduler.sleep(100)
      let asked = 0
      world.onMessage = (_, __, { history }) => history && asked++
      assert.equal((await storeOf(operator).scrub({ repair: true })).splits, undefined)
      assert.equal(asked, 3)
      await storeOf(operator).scrub()
      assert.equal(asked, 3)
    }),

  'a body that one branch renamed away is not freed when the other is mended': () =>
    tell(async (stage) => {
      await putting('first')(storeOf(stage.operator))
      await split(stage, (store) => store.move('plan.txt', 'moved'), putting('B1', 'B2', 'B3'))
      await expectKept(stage, ['first', 'B3'])
    }),

  'random branches of puts, patches, deletions and renames lose no content': async () => {
    for (let seed = 1; seed <= SEEDS; seed++) {
      await tell(
        async (stage) => {
          const { world, operator } = stage
          if (world.chance.oneIn(2)) await storeOf(operator).put('a', sourceOf('shared start'))
          const branches = await split(stage, someChanges(world, 'A'), someChanges(world, 'B'))
          // The shared start may be gone, since a branch may have changed what the other left alone.
          const written = branches.flatMap(Object.values).filter((text) => text !== 'shared start')
          await expectKept(stage, written).catch((error) => assert.fail(`seed ${seed}: ${error.message}`))
        },
        { seed },
      )
    }
  },
}
