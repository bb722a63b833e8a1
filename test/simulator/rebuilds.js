// A peer votes only once it has all its symbols, and it does get its vote.

import assert from 'node:assert/strict'
import { RefusalReason } from '../../dist/protocol/schema/index.js'
import { Drive } from './drive.js'
import { intercept, sourceOf, tell, textOf } from './storytelling.js'

const BUSY = { id: 0, epoch: 0, refusal: { reason: RefusalReason.BUSY, detail: 'busy' } }
const FIVE_PEERS = {
  code: { k: 2, r: 3, w: 4, n: 5 },
  roles: ['member', 'member', 'member', 'member', 'member', 'member', 'client'],
}

/** Gives the records of new objects, with their names, in the order of a scan. Each holds its name. */
async function fill({ world }, store, names) {
  const records = []
  for (const name of names) {
    let record
    world.onMessage = (_, __, { accept }) => {
      record = accept?.record ?? record
    }
    await store.put(name, sourceOf(name))
    await world.scheduler.sleep(100)
    records.push({ ...record, name })
  }
  world.onMessage = () => {}
  return records.sort((a, b) => (a.objectId < b.objectId ? -1 : 1))
}

async function wipe({ world }, peer, witness) {
  world.crash(peer)
  peer.drive = new Drive(world.chance)
  world.boot(peer)
  await witness.run.member.status()
}

const loseSymbol = ({ drive }, { bodyId }) => drive.change([{ key: `body/${bodyId}` }])

/** A replacement during which one machine refuses the questions about symbols that `isRefused` picks by their ranges. */
function withoutVerdictOf(index, isRefused) {
  return tell(async ({ world, operator }) => {
    const { coordinator, fleet } = operator.run.member
    await coordinator.put('x', sourceOf('x'))
    intercept(world.machines[index], ({ symbol }, answer) =>
      symbol && isRefused(symbol.ranges) ? BUSY : answer(),
    )
    await assert.rejects(fleet.replace('p0', 'c3'), /run the same command again/)
    await assert.rejects(fleet.revoke('p1'), /c3: it waits to be rebuilt/)
  })
}

/** Has `meanwhile` run, and all hear of it, before each of the operator's questions about a symbol reaches the spare. */
function beforeSpareAnswers({ world, operator }, meanwhile) {
  return intercept(world.machines[3], async ({ symbol }, answer, id) => {
    if (id === operator.id && symbol && (await meanwhile())) await world.scheduler.sleep(100)
    return answer()
  })
}

/**
 * p2 sleeps while a body is renamed and deleted, and its first name is used again. Only the record of the rename can
 * tell p2 that its symbol is dead, and `renew` replaces the disks of both peers that saw it. Seed 11707 of 0.1.0 found this.
 */
function freesRenamedBodyAfter(renew) {
  const roles = [...Array(5).fill('member'), 'client']
  return tell(
    async ({ world, operator }) => {
      const { coordinator } = operator.run.member
      const [{ bodyId }] = await fill({ world }, coordinator, ['a'])
      const sleeper = world.peers[2]
      world.crash(sleeper)
      await coordinator.move('a', 'b')
      await coordinator.put('a', sourceOf('reused'))
      await coordinator.remove('b')
      world.boot(sleeper)
      await coordinator.scrub({ repair: true })
      await renew(world, operator)
      assert.equal(sleeper.drive.keys(`adrift/${bodyId}`).length, 1)
      world.startUpkeep()
      await world.scheduler.sleep(120_000)
      assert.deepEqual([...sleeper.drive.keys('adrift/'), ...sleeper.drive.keys(`body/${bodyId}`)], [])
      assert.equal(await textOf(coordinator, 'a'), 'reused')
    },
    { roles, historyDays: 0 },
  )
}

export const REBUILDS = {
  'rebuilt peers remember past renames, so that a sleeper can free its symbol': () =>
    freesRenamedBodyAfter(async (world, operator) => {
      for (const peer of world.peers.slice(0, 2)) {
        await wipe({ world }, peer, operator)
        assert.ok((await operator.run.member.coordinator.scrub({ repair: true })).healthy)
      }
    }),

  'so do the peers that a reshape brings in': () =>
    freesRenamedBodyAfter((_, operator) =>
      operator.run.member.fleet.reshape({ add: ['c3', 'c4'], remove: ['p0', 'p1'] }),
    ),

  'a spare whose rebuild is cut short does not stand in for a second peer': () =>
    tell(async ({ world, operator }) => {
      const { coordinator, fleet } = operator.run.member
      await coordinator.put('x', sourceOf('x'))
      world.onMessage = (_, to, { symbol }) => symbol && to.id === 'p1' && world.crash(to)
      await assert.rejects(fleet.replace('p0', 'c3'), /away: p1/)
      await assert.rejects(fleet.revoke('p1'), /c3: it waits to be rebuilt/)
      world.calm()
      await fleet.replace('p0', 'c3')
      world.crash(world.peers[1])
      assert.equal(await textOf(coordinator, 'x'), 'x')
    }),

  'a spare that could not take a symbol does not vote': () =>
    tell(async ({ world, operator }) => {
      const { coordinator, fleet } = operator.run.member
      await coordinator.put('x', sourceOf('x'.repeat(1000)))
      world.machines[3].drive.roomBytes = 400
      await assert.rejects(fleet.replace('p0', 'c3'), /not all of its symbols/)
      await assert.rejects(fleet.revoke('p1'), /c3: it waits to be rebuilt/)
    }),

  'a spare that does not give its bytes does not vote': () =>
    withoutVerdictOf(3, (ranges) => ranges.length > 0),
  'a spare that does not say what it holds does not vote': () =>
    withoutVerdictOf(3, (ranges) => ranges.length === 0),
  'a spare does not vote while a peer withholds what it is to be rebuilt from': () =>
    withoutVerdictOf(1, () => true),

  'a spare gets the symbol of an object that is written during every look at it': () =>
    tell(async (cast) => {
      const { world, operator, writer } = cast
      const { coordinator } = writer.run.member
      await coordinator.put('x', sourceOf('aaaaaaaabbbbbbbb'))
      let edits = 0
      const stop = beforeSpareAnswers(cast, () => coordinator.put('x', sourceOf(`aaaaaaaa${++edits}`)))
      await operator.run.member.fleet.replace('p0', 'c3')
      stop()
      world.crash(world.peers[1])
      assert.equal(await textOf(coordinator, 'x'), `aaaaaaaa${edits}`)
    }),

  'a spare gets the symbol of an object that is renamed as it is looked at': () =>
    tell(async (cast) => {
      const { world, operator, writer } = cast
      const { coordinator } = writer.run.member
      await coordinator.put('x0', sourceOf('x'))
      let renames = 0
      beforeSpareAnswers(cast, () => renames < 2 && coordinator.move(`x${renames}`, `x${++renames}`))
      await operator.run.member.fleet.replace('p0', 'c3')
      world.crash(world.peers[1])
      assert.equal(await textOf(coordinator, 'x2'), 'x')
    }),

  'a spare gets the symbol of an object that is renamed to behind one pass after another': () =>
    tell(async (cast) => {
      const { world, operator, writer } = cast
      const { coordinator } = writer.run.member
      const behind = await fill(cast, coordinator, ['a', 'b', 'c', 'd'])
      const content = behind.pop().name
      for (const { name } of behind) await coordinator.remove(name)
      let [name, moving] = [content]
      for (const machine of world.machines.slice(0, 4)) {
        intercept(machine, async (request, answer) => {
          if (!request.list) return answer()
          if (request.list.afterObjectId === behind.at(-1)?.objectId) {
            moving = coordinator.move(name, behind.at(-1).name)
            name = behind.pop().name
          }
          await moving
          const { list, ...rest } = await answer()
          return {
            ...rest,
            list: list && { objects: list.objects.slice(0, 1), more: list.objects.length > 1 },
          }
        })
      }
      await operator.run.member.fleet.replace('p0', 'c3')
      assert.deepEqual(behind, [])
      world.crash(world.peers[1])
      assert.equal(await textOf(coordinator, name), content)
    }),

  'a rebuild does not pass over a sound object that takes the name of an unreadable one': () =>
    tell(async (cast) => {
      const { world, operator, writer } = cast
      const { coordinator } = writer.run.member
      const records = await fill(cast, coordinator, [...'abcdefghijklmnopqrstuvwxyz'])
      const [bad, good] = [records[0], records.at(-1)]
      loseSymbol(world.peers[1], bad)
      await wipe(cast, world.peers[0], writer)
      let moving
      for (const peer of world.peers) {
        intercept(peer, async ({ symbol }, answer) => {
          if (symbol?.record.objectId !== good.objectId) return answer()
          moving ??= coordinator
            .remove(bad.name)
            .then(() => coordinator.move(good.name, bad.name))
            .then(() => world.scheduler.sleep(100))
          return moving.then(answer)
        })
      }
      await operator.run.member.coordinator.scrub({ repair: true })
      world.crash(world.peers[1])
      assert.equal(await textOf(coordinator, bad.name), good.name)
    }),

  'a rebuild waits for a sleeper that has a symbol which it needs': () =>
    tell(async (cast) => {
      const { world, reader } = cast
      const { coordinator } = reader.run.member
      const [record] = await fill(cast, coordinator, ['x'])
      await wipe(cast, world.peers[0], reader)
      loseSymbol(world.peers[1], record)
      world.crash(world.peers[4])
      assert.deepEqual((await coordinator.scrub({ repair: true })).unreadable, ['x'])
      assert.equal((await reader.run.member.status()).peers[0].rebuilding, true)
      world.boot(world.peers[4])
      assert.ok((await coordinator.scrub({ repair: true })).healthy)
      assert.equal((await reader.run.member.status()).peers[0].rebuilding, undefined)
    }, FIVE_PEERS),

  'a forced replacement does not wait for the symbols of peers that are gone for good': () =>
    tell(async (cast) => {
      const { world, reader } = cast
      const { coordinator, fleet } = reader.run.member
      loseSymbol(world.peers[2], (await fill(cast, coordinator, ['x']))[0])
      for (const peer of world.peers.slice(0, 2)) world.crash(peer)
      await assert.rejects(fleet.replace('p0', 'c5', { force: true }), /not all of its symbols/)
      await coordinator.put('y', sourceOf('y'))
      assert.equal(await textOf(coordinator, 'y'), 'y')
    }, FIVE_PEERS),

  'one rotten record among the last r peers does not keep a spare from voting for good': () =>
    tell(async (cast) => {
      const { world, operator } = cast
      const { coordinator, fleet } = operator.run.member
      const records = await fill(cast, coordinator, ['a', 'b', 'c'])
      const [{ rows }, key] = [world.peers[1].drive, `object/${records[0].objectId}`]
      rows.set(key, Buffer.from(rows.get(key)).reverse())
      world.crash(world.peers[0])
      await assert.rejects(fleet.replace('p0', 'c3'), /scrub --repair --force/)
      await coordinator.scrub({ repair: true, force: true })
      world.crash(world.peers[1])
      for (const { name } of records) assert.equal(await textOf(coordinator, name), name)
    }),
}
