// Sequences too long for chance to find often, on the code (1, 2, 2, 3) with a spare.

import assert from 'node:assert/strict'
import { digestOf } from '../../dist/protocol/configuration.js'
import { configurationId, successor, unusedRecord } from '../../dist/protocol/records.js'
import { SignedConfiguration } from '../../dist/protocol/schema/index.js'
import { Drive } from './drive.js'
import { intercept, sourceOf, tell, textOf } from './storytelling.js'

const HANDOVER = { add: ['c3'], remove: ['p0'] }

/** Leaves a creation accepted at p2 alone, and its writer gone. */
async function halfAccepted({ world, writer }) {
  for (const peer of world.peers.slice(0, 2))
    intercept(peer, ({ accept }, answer, id) =>
      id === writer.id && accept ? new Promise(() => {}) : answer(),
    )
  void writer.run.member.coordinator.put('x', sourceOf('half'))
  await world.scheduler.sleep(500)
  world.crash(writer)
}

/** Holds the decision of an epoch back until `meanwhile` has run. */
function before({ world }, epoch, meanwhile) {
  let running
  for (const machine of world.machines.slice(0, 4)) {
    intercept(machine, async ({ prepare }, answer) => {
      if (prepare?.objectId === configurationId(epoch)) {
        running ??= meanwhile()
        await running
      }
      return answer()
    })
  }
}

/** A reader that can see p2 tries to settle the half-accepted creation in the term before `epoch`. */
function settledBefore(epoch) {
  return tell(async (cast) => {
    const { world, operator, reader, cut } = cast
    await halfAccepted(cast)
    cut(operator, 'p2')
    cut(reader, 'p0')
    let wasSeen = false
    before(cast, epoch, async () => {
      const reading = reader.run.member.coordinator.stat('x').then(
        () => {
          wasSeen = true
        },
        () => {},
      )
      await Promise.race([reading, world.scheduler.sleep(2000)])
    })
    await operator.run.member.fleet.reshape(HANDOVER)
    world.cuts.clear()
    cut(reader, 'p1')
    const found = await textOf(reader.run.member.coordinator, 'x').catch(({ name }) => name)
    assert.equal(found, wasSeen ? 'half' : 'NotFoundError')
    assert.equal(wasSeen, epoch === 3)
  })
}

export const STORIES = {
  'a write of the old code takes effect behind the pass of a reshape': () => settledBefore(3),
  'a write of the old code tries to take effect after the closing listing': () => settledBefore(4),

  'a scrub gets through while a closing reshape holds a write of the old code back': () =>
    tell(async (cast) => {
      const { world, operator, reader, cut } = cast
      await halfAccepted(cast)
      cut(operator, 'p2')
      const isClosing = new Promise((resolve) => before(cast, 4, () => new Promise(() => resolve())))
      void operator.run.member.fleet.reshape(HANDOVER)
      await isClosing
      world.crash(operator)
      assert.ok((await reader.run.member.coordinator.scrub({ repair: true })).healthy)
    }),

  'a write of the old code sleeps through one reshape and wakes in the next': () =>
    tell(async (cast) => {
      const { world, operator } = cast
      await halfAccepted(cast)
      world.crash(world.peers[2])
      await operator.run.member.fleet.reshape(HANDOVER)
      world.boot(world.peers[2])
      await operator.run.member.fleet.reshape({ code: { k: 1, r: 1, w: 3, n: 3 } })
      await assert.rejects(operator.run.member.coordinator.stat('x'), { name: 'NotFoundError' })
    }),

  'a peer makes up a decided configuration, and claims ever other epochs': () =>
    tell(async ({ world, operator, reader }) => {
      const { configuration } = world
      const json = JSON.stringify({
        ...configuration,
        epoch: 2,
        previous: digestOf(configuration),
        members: configuration.members.slice(0, -1),
      })
      const sealed = SignedConfiguration.encode({ json, signerId: operator.id })
      const committed = { ...successor(unusedRecord(configurationId(2)), 'f'.repeat(32)), sealed }
      let claims = 0
      const lies = { read: { committed }, prepare: { state: { committed } } }
      intercept(world.peers[0], async (request, answer) => {
        const kind = Object.keys(request).at(-1)
        if (kind === 'configure') return { configure: { epoch: 100 + (claims++ % 2), configurations: [] } }
        return request[kind].objectId === committed.objectId && lies[kind]
          ? { epoch: 1, [kind]: lies[kind] }
          : answer()
      })
      const { fleet } = operator.run.member
      for (let sweeps = 0; sweeps < 10; sweeps++) await fleet.resume()
      await fleet.revoke('c3')
      assert.ok((await operator.run.member.status()).clients.some(({ id }) => id === reader.id))
    }),

  'a scrub with too few peers to finish a rename tells nobody how it ended': () =>
    tell(
      async ({ world }) => {
        const [first, second, , , sleeper, writer, operator] = world.machines
        await writer.run.member.coordinator.put('a', sourceOf('a'))
        await world.scheduler.sleep(100)
        world.crash(sleeper)
        const releases = world.peers
          .slice(0, 4)
          .map((peer) =>
            intercept(peer, ({ accept }, answer) =>
              accept?.record.state === 'MOVED' ? new Promise(() => {}) : answer(),
            ),
          )
        void writer.run.member.coordinator.move('a', 'b')
        await world.scheduler.sleep(500)
        for (const machine of [writer, first, second]) world.crash(machine)
        for (const release of releases.slice(2)) release()
        world.boot(sleeper)
        const told = []
        intercept(sleeper, ({ commit }, answer) => {
          if (commit) told.push(commit.record.state)
          return answer()
        })
        await operator.run.member.coordinator.scrub({ repair: true })
        assert.ok(told.includes('FROZEN') && !told.includes('MOVED'), `the sleeper was told ${told}`)
        const versions = await operator.run.member.coordinator.history('a')
        assert.deepEqual(
          versions.map(({ kind }) => kind),
          ['moved', 'content'],
        )
        world.calm()
        assert.equal(await textOf(sleeper.run.member.coordinator, 'b'), 'a')
      },
      { code: { k: 2, r: 3, w: 4, n: 5 }, roles: [...Array(5).fill('member'), 'client', 'client'] },
    ),

  // Seed 4739 found this.
  'a member that finishes its own revocation adopts it only after another has': () =>
    tell(async ({ world, operator }) => {
      const leaver = world.peers[2].run.member
      const epochOf = async ({ run }) => (await run.member.status()).epoch
      world.onMessage = (_, __, { commit }) => commit && world.crash(operator)
      void operator.run.member.fleet.revoke('p2')
      await world.scheduler.sleep(1000)
      world.onMessage = () => {}

      const others = world.machines.filter(({ run }) => run && run.member !== leaver)
      const away = { id: 0, epoch: 0, refusal: { reason: 'AWAY', detail: 'away' } }
      const releases = others.map((each) =>
        intercept(each, ({ configure }, answer) => (configure ? away : answer())),
      )
      await leaver.fleet.resume()
      assert.deepEqual(await Promise.all(world.peers.map(epochOf)), [1, 1, 1])
      for (const release of releases) release()
      await assert.rejects(leaver.fleet.resume(), /this member was revoked/)
      assert.deepEqual(await Promise.all(world.peers.map(epochOf)), [2, 2, 2])
    }),

  'a peer makes up a deletion': () =>
    tell(async ({ world, writer, reader, cut }) => {
      await writer.run.member.coordinator.put('x', sourceOf('x'))
      await world.scheduler.sleep(100)
      intercept(world.peers[0], async (_, answer) => {
        const response = await answer()
        for (const { state } of response.feed?.objects ?? [])
          state.committed = { ...state.committed, state: 'DELETED', version: 9 }
        return response
      })
      cut(reader, 'p1')
      const { entries } = await reader.run.member.coordinator.changes()
      assert.deepEqual(
        entries.map(({ version, object }) => [version, object?.name]),
        [[1, 'x']],
      )
    }),

  'a peer that has lost its promises votes in no bundle': () =>
    tell(async ({ world, writer, cut }) => {
      const { coordinator } = writer.run.member
      await coordinator.put('x', sourceOf('x'))
      await world.scheduler.sleep(100)
      world.crash(world.peers[0])
      world.peers[0].drive = new Drive(world.chance)
      world.boot(world.peers[0])
      cut(writer, 'p1')
      const votes = []
      intercept(world.peers[0], async (_, answer) => {
        const response = await answer()
        votes.push(...(response.bundle?.parts ?? []).map(({ refusal }) => refusal?.reason))
        return response
      })
      await Promise.allSettled(['x', 'y'].map((name) => coordinator.put(name, sourceOf('again'))))
      assert.deepEqual(votes, ['REBUILDING', 'REBUILDING'])
    }),

  'a reshape is refused if the peers have no room for it': () =>
    tell(async ({ world, operator }) => {
      const { coordinator, fleet } = operator.run.member
      await coordinator.put('x', sourceOf('x'.repeat(1000)))
      world.machines[3].drive.roomBytes = 400
      await assert.rejects(
        fleet.reshape({ code: { k: 2, r: 2, w: 4, n: 4 }, add: ['c3'] }),
        /c3: its disk has no room for 500/,
      )
    }),

  'a deletion outlives all the peers that knew of it': () =>
    tell(async ({ writer, operator, reader, cut }) => {
      const store = writer.run.member.coordinator
      await store.put('x', sourceOf('x'))
      cut(writer, 'p2')
      await store.remove('x')
      await operator.run.member.fleet.reshape(HANDOVER)
      cut(reader, 'p1')
      await assert.rejects(reader.run.member.coordinator.stat('x'), { name: 'NotFoundError' })
    }),

  'a member that slept through a revocation seals its next write under the new key': () =>
    tell(async ({ world, writer, operator, reader }) => {
      const store = writer.run.member.coordinator
      await store.put('x', sourceOf('before'))
      world.cuts.add(`${operator.id}>${writer.id}`)
      const { keyEpoch } = await operator.run.member.fleet.revoke(reader.name)
      const sealedIn = new Set()
      world.onMessage = (_, __, { accept }) => accept && sealedIn.add(accept.record.keyEpoch)
      await store.put('x', sourceOf('after'))
      assert.deepEqual([keyEpoch, ...sealedIn], [2, 2])
    }),

  'an emptied peer is found out, and once rebuilt is not accused by a member that was away': () =>
    tell(async ({ world, writer, operator, reader }) => {
      const [peer] = world.peers
      const isRebuilding = async ({ run }) => (await run.member.status()).peers[0].rebuilding === true
      await reader.run.member.coordinator.put('x', sourceOf('x'))
      world.crash(peer)
      world.boot(peer)
      await writer.run.member.coordinator.put('y', sourceOf('y'))
      world.crash(peer)
      peer.drive = new Drive(world.chance)
      world.boot(peer)
      assert.ok(await isRebuilding(writer), 'the peer was not found out')
      await operator.run.member.coordinator.scrub({ repair: true })
      assert.ok(!(await isRebuilding(reader)), 'the peer lost its vote again')
    }),

  'a slow read keeps its version though the peers keep no history': () =>
    tell(
      async ({ world, writer, reader }) => {
        const old = 'old'.repeat(1000)
        await writer.run.member.coordinator.put('x', sourceOf(old))
        let text = ''
        for await (const chunk of await reader.run.member.coordinator.get('x')) {
          if (text === '') {
            await writer.run.member.coordinator.put('x', sourceOf('new'))
            world.startUpkeep()
            await world.scheduler.sleep(60_000)
          }
          text += Buffer.from(chunk)
        }
        assert.equal(text, old)
      },
      { historyDays: 0, scrubDays: 0 },
    ),

  'a member forgets the key after some minutes without a read quorum': () =>
    tell(async ({ world, reader, cut }) => {
      const { member } = reader.run
      let shares = 0
      world.onMessage = (_, __, { share }) => share && shares++
      const fetchesKeyAfter = async (awayMs) => {
        cut(reader, 'p0', 'p1')
        await world.scheduler.sleep(awayMs)
        await member.status()
        world.cuts.clear()
        shares = 0
        await member.coordinator.put('x', sourceOf('x'))
        await member.status()
        return shares > 0
      }
      assert.deepEqual(
        [await fetchesKeyAfter(0), await fetchesKeyAfter(60_000), await fetchesKeyAfter(360_000)],
        [true, false, true],
      )
    }),
}
