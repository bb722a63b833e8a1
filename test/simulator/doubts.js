// A peer whose files may be a copy does not vote until witnesses clear it, and of two copies at most one votes.

import assert from 'node:assert/strict'
import { RefusalReason } from '../../dist/protocol/schema/index.js'
import { Drive } from './drive.js'
import { identityOf } from './identity.js'
import { intercept, sourceOf, tell, textOf } from './storytelling.js'

const FIVE_PEERS = {
  code: { k: 2, r: 3, w: 4, n: 5 },
  roles: [...Array(5).fill('member'), 'client', 'client'],
}
const storeOf = ({ run }) => run.member.coordinator
const stateOf = async (asker, { name }) => {
  const { peers } = await asker.run.member.status()
  const { doubted, rebuilding, reachable } = peers.find((peer) => peer.name === name)
  return doubted ? 'doubted' : rebuilding ? 'rebuilding' : reachable ? 'voting' : 'away'
}

/** Starts a machine again on another drive, and gives it time to be cleared. A crash saves no marks. */
async function restart({ world }, machine, drive = machine.drive, savedMark = undefined) {
  world.crash(machine)
  Object.assign(machine, { drive, savedMark })
  world.boot(machine)
  await world.scheduler.sleep(1000)
}

async function arrive({ world }, machine) {
  world.boot(machine)
  await machine.run.member.arrive()
}

/** Bob is off while a client writes A. Then the client and Ann stop, and Carol's drive is exchanged. Nobody has a mark. */
function refusesWriteAfter(exchange) {
  return tell(async (stage) => {
    const { world, writer } = stage
    const [ann, bob, carol] = world.peers
    world.crash(bob)
    const backup = carol.drive.copy()
    await storeOf(writer).put('plan', sourceOf('A'))
    await carol.run.member.stop()
    world.crash(writer)
    world.crash(ann)
    world.boot(bob)
    await restart(stage, carol, ...exchange(backup, carol.savedMark, world))

    await assert.rejects(storeOf(carol).put('plan', sourceOf('B'), { ifVersion: 0 }), /1 of 3 peers able/)
    await arrive(stage, ann)
    assert.equal(await stateOf(bob, carol), 'rebuilding')
    assert.ok((await storeOf(bob).scrub({ repair: true })).healthy)
    world.crash(ann)
    assert.equal(await textOf(storeOf(carol), 'plan'), 'A')
  })
}

/** The original sleeps while its copy is cleared. Only Ann and Bob, the witnesses, know of that. */
async function moveWhileAsleep(stage) {
  const { world, cut } = stage
  const carol = world.peers[2]
  world.crash(carol)
  world.route = (_, original) => original.duplicate
  cut(carol, ...world.machines.map(({ id }) => id))
  const copy = world.duplicate(carol)
  world.boot(carol)
  await world.scheduler.sleep(1000)
  assert.equal(await stateOf(copy, carol), 'voting')
  return copy
}

export const DOUBTS = {
  'a restored home does not vote with too few witnesses': () => refusesWriteAfter((backup) => [backup]),

  'a wiped store is found out by the mark in its home': () =>
    refusesWriteAfter((_, mark, { chance }) => [new Drive(chance), mark]),

  'a cleared peer has the proposal that it forgot': () =>
    tell(async (stage) => {
      const { world, writer, reader } = stage
      const [ann, bob, carol] = world.peers
      await storeOf(writer).put('plan', sourceOf('first'))
      await world.scheduler.sleep(100)
      const backup = carol.drive.copy()
      world.crash(bob)
      // The deletion is chosen by Ann and Carol, and its writer dies before it can tell them.
      world.onMessage = (_, __, { commit }) => commit && world.crash(writer)
      for (const peer of [ann, carol])
        intercept(peer, ({ commit }, answer) => (commit ? new Promise(() => {}) : answer()))
      void storeOf(writer).remove('plan')
      await world.scheduler.sleep(1000)
      await restart(stage, ann)
      world.boot(bob)
      await restart(stage, carol, backup)
      world.crash(ann)
      await assert.rejects(storeOf(reader).stat('plan'), /no object is called/)
    }),

  'a peer that forgot the symbol of a proposal is rebuilt': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      const [ann, bob, carol] = world.peers
      const backup = carol.drive.copy()
      world.crash(bob)
      world.onMessage = (_, __, { commit }) => commit && world.crash(writer)
      for (const peer of [ann, carol])
        intercept(peer, ({ commit }, answer) => (commit ? new Promise(() => {}) : answer()))
      void storeOf(writer).put('plan', sourceOf('A'))
      await world.scheduler.sleep(1000)
      await restart(stage, ann)
      world.boot(bob)
      await restart(stage, carol, backup)
      assert.equal(await stateOf(bob, carol), 'rebuilding')
    }),

  'a peer that may have forgotten a newcomer admits no other until more witnesses have cleared it': () =>
    tell(async (stage) => {
      const { world } = stage
      const [ann, bob, carol, dave, erin] = world.peers
      const admit = ({ run }, name) => run.member.fleet.enrol({ name, id: name, role: 'client' })
      await storeOf(ann).put('plan', sourceOf('A'))
      await world.scheduler.sleep(100)
      const backup = carol.drive.copy()
      for (const machine of world.machines.slice(3)) world.crash(machine)
      await admit(ann, 'x')
      for (const peer of [ann, bob]) world.crash(peer)
      world.crash(carol)
      for (const peer of [dave, erin]) world.boot(peer)
      await restart(stage, carol, backup)
      await restart(stage, carol)
      assert.equal(await textOf(storeOf(dave), 'plan'), 'A')
      await assert.rejects(admit(dave, 'y'), /p2: its home was copied/)

      await arrive(stage, ann)
      await arrive(stage, carol)
      await storeOf(dave).scrub({ repair: true })
      world.crash(ann)
      assert.deepEqual(
        (await admit(dave, 'y')).members.slice(-2).map(({ name }) => name),
        ['x', 'y'],
      )
    }, FIVE_PEERS),

  'a reshape onto a spare whose home was moved needs its witnesses, and then works': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      const [, bob, , spare] = world.machines
      const reshape = () =>
        writer.run.member.fleet.reshape({ code: { k: 1, r: 1, w: 3, n: 3 }, add: ['c3'], remove: ['p2'] })
      await storeOf(writer).put('plan', sourceOf('A'))
      await restart(stage, spare, spare.drive.copy())
      world.crash(bob)
      await assert.rejects(
        writer.run.member.fleet.reshape({ add: ['c3'], remove: ['p2'] }),
        /c3: its home was copied/,
      )
      assert.equal(await textOf(storeOf(writer), 'plan'), 'A')
      world.boot(bob)
      await reshape()
      assert.equal(await textOf(storeOf(spare), 'plan'), 'A')
    }),

  'a spare that was wiped takes a new slot without a rebuild': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      const spare = world.machines[3]
      await storeOf(writer).put('plan', sourceOf('A'))
      await restart(stage, spare, new Drive(world.chance), {
        runId: '1'.repeat(32),
        changes: 1,
        generation: 0,
      })
      await writer.run.member.fleet.reshape({ code: { k: 1, r: 3, w: 1, n: 3 }, add: ['c3'], remove: ['p2'] })
      assert.equal(await textOf(storeOf(writer), 'plan'), 'A')
    }),

  'a founder whose home is put back does not complete its store a second time': () =>
    tell(async (stage) => {
      const { world } = stage
      const entryOf = (name) => ({ name, id: name, role: 'member' })
      const members = [{ ...entryOf('a'), slot: 0 }]
      const founder = world.add(members[0], {
        ...world.configuration,
        members,
        key: { epoch: 0, check: '', shares: [] },
      })
      const join = async (name) =>
        world.add(entryOf(name), await founder.run.member.fleet.enrol(entryOf(name)))
      const second = await join('b')
      const backup = founder.drive.copy()
      for (const machine of [second, await join('c')]) world.crash(machine)
      await restart(stage, founder, backup)
      await assert.rejects(join('d'), /the founder cannot decide: its home may be a copy/)
    }),

  'a client that hears an identity twice does not clear the copy, though only storage peers agree': () =>
    tell(
      async ({ world }) => {
        const [carol, client] = world.machines.slice(2)
        await carol.run.member.status()
        const copy = world.duplicate(carol)
        world.route = (from, original) => (from === client ? copy : original)
        world.startUpkeep()
        await world.scheduler.sleep(60_000)
        assert.equal(await stateOf(client, carol), 'doubted')
      },
      { roles: ['storage', 'storage', 'storage', 'client'] },
    ),

  'a full peer is cleared too, and a clearing that keeps failing is tried ever more seldom': () =>
    tell(async ({ world, writer }) => {
      const carol = world.peers[2]
      world.crash(carol)
      await storeOf(writer).put('plan', sourceOf('A'))
      carol.drive = Object.assign(carol.drive.copy(), { roomBytes: -1 })
      world.boot(carol)
      let tries = 0
      const refusal = { reason: RefusalReason.FAILED, detail: 'no' }
      const undo = intercept(carol, ({ reinstate }, answer) =>
        reinstate && ++tries ? { id: 0, epoch: 0, refusal } : answer(),
      )
      world.startUpkeep()
      await world.scheduler.sleep(300_000)
      assert.ok(tries > 3 && tries < 25, `${tries} tries`)
      undo()
      await world.scheduler.sleep(600_000)
      assert.equal(await stateOf(writer, carol), 'voting')
    }),

  'a storage peer that lies about incarnations and clashes takes no vote, and can be revoked': () =>
    tell(
      async (stage) => {
        const { world } = stage
        const [liar, client] = world.machines.slice(4)
        await storeOf(client).put('plan', sourceOf('A'))
        let highest = 0
        let isBelieved = false
        intercept(liar, async (request, answer) => {
          highest += 2 ** 34
          const number = highest
          isBelieved ||= request.incarnation !== undefined
          const { ping, ...response } = await answer()
          const sign = (text) => identityOf(liar.id).sign(Buffer.from(text))
          const signature = await sign(`rwmesh incarnation\0${world.configuration.storeId}/${number}`)
          const incarnations = world.peers.toReversed().map(({ id }) => ({ memberId: id, number, signature }))
          const clashes = world.peers.map(({ id }) => ({ memberId: id, isCertain: true }))
          return { ...response, ping: ping && { ...ping, clashes }, heardOf: { incarnations } }
        })
        await restart(stage, world.peers[1], world.peers[1].drive.copy())
        world.startUpkeep()
        await world.scheduler.sleep(30_000)
        for (const peer of world.peers) assert.equal(await stateOf(client, peer), 'voting')
        assert.ok(!isBelieved, 'it was its own witness')
        await client.run.member.fleet.revoke(liar.name)
        assert.equal(await textOf(storeOf(client), 'plan'), 'A')
      },
      { ...FIVE_PEERS, roles: [...Array(4).fill('member'), 'storage', 'client'] },
    ),

  'a ballot from before a clearing cannot win': () =>
    tell(async (stage) => {
      const { world, writer, operator } = stage
      const [ann, bob, carol] = world.peers
      await storeOf(operator).put('plan', sourceOf('first'))
      await world.scheduler.sleep(100)
      const backup = carol.drive.copy()
      // Carol accepts a deletion and forgets it. Its accept reaches Ann only after the clearing.
      let release
      const held = new Promise((resolve) => {
        release = resolve
      })
      world.cuts.add(`${writer.id}>${bob.id}`)
      intercept(ann, async ({ accept }, answer, id) => {
        if (id === writer.id && accept) await held
        return answer()
      })
      const removal = storeOf(writer)
        .remove('plan', { ifVersion: 1 })
        .then(
          () => 'removed',
          () => 'failed',
        )
      await world.scheduler.sleep(200)
      world.cuts.add(`${writer.id}>${carol.id}`)
      await restart(stage, carol, backup)
      world.cuts.add(`${operator.id}>${ann.id}`)
      await restart(stage, operator)
      const put = await storeOf(operator).put('plan', sourceOf('second'), { ifVersion: 1 })
      release()
      assert.deepEqual([put.version, await removal], [2, 'failed'])
      world.cuts.clear()
      assert.equal((await storeOf(operator).scrub()).splits, undefined)
    }),

  'a fleet whose homes were all moved starts with r peers and no force': () =>
    tell(async (stage) => {
      const { world } = stage
      const client = world.machines[5]
      await storeOf(client).put('plan', sourceOf('kept'))
      for (const peer of world.peers) world.crash(peer)
      for (const [index, peer] of world.peers.entries()) {
        await restart(stage, peer, peer.drive.copy(), peer.savedMark)
        assert.equal(await stateOf(client, peer), index < 2 ? 'doubted' : 'voting')
        if (index === 2) assert.equal(await textOf(storeOf(client), 'plan'), 'kept')
      }
      const { healthy, peers } = await storeOf(client).scrub()
      assert.ok(healthy && peers.every(({ reachable, rolledBack }) => reachable && !rolledBack))
    }, FIVE_PEERS),

  'a peer with w = 1 is cleared once all the others are there': () =>
    tell(
      async (stage) => {
        const [ann, bob] = stage.world.peers
        stage.world.crash(bob)
        await restart(stage, ann, ann.drive.copy())
        assert.equal(await stateOf(ann, ann), 'doubted')
        await arrive(stage, bob)
        assert.equal(await stateOf(ann, ann), 'voting')
      },
      { code: { k: 1, r: 2, w: 1, n: 2 } },
    ),

  'drives that come back intact serve again, though their nodes ran without them': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      await storeOf(writer).put('plan', sourceOf('kept'))
      const drives = world.peers.map(({ drive }) => drive)
      for (const peer of world.peers) await peer.run.member.stop()
      for (const peer of world.peers) await restart(stage, peer, new Drive(world.chance), peer.savedMark)
      for (const peer of world.peers) assert.equal(await stateOf(writer, peer), 'rebuilding')
      for (const [index, peer] of world.peers.entries())
        await restart(stage, peer, drives[index], peer.savedMark)
      assert.equal(await textOf(storeOf(writer), 'plan'), 'kept')
    }),

  'a peer that is found to have forgotten during its clearing stays without a vote': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      const carol = world.peers[2]
      const backup = carol.drive.copy()
      await storeOf(writer).put('gone', sourceOf('x'))
      await storeOf(writer).remove('gone')
      await world.scheduler.sleep(100)
      world.crash(carol)
      carol.drive = backup
      world.boot(carol)
      intercept(carol, async ({ reinstate }, answer) => {
        if (reinstate?.done) await writer.run.member.status()
        return answer()
      })
      await world.scheduler.sleep(1000)
      assert.equal(await stateOf(carol, carol), 'rebuilding')
    }),

  'a witness whose copy of a record is corrupt does not count for it': () =>
    tell(
      async (stage) => {
        const { world } = stage
        const [ann, bob, carol, dave] = world.peers
        const backup = carol.drive.copy()
        for (const peer of [bob, dave]) world.crash(peer)
        world.boot(dave)
        await storeOf(world.machines[4]).put('plan', sourceOf('A'))
        await world.scheduler.sleep(100)
        world.crash(dave)
        world.boot(bob)
        const [key] = ann.drive.keys('object/')
        ann.drive.change([{ key, value: Buffer.from('rot') }])
        await restart(stage, carol, backup)
        assert.equal(await stateOf(bob, carol), 'doubted')
      },
      { code: { k: 1, r: 2, w: 3, n: 4 } },
    ),

  'a scrub fails while a peer is doubted, and force clears it': () =>
    tell(async (stage) => {
      const { world, operator } = stage
      const [ann, , carol] = world.peers
      await storeOf(operator).put('plan', sourceOf('kept'))
      world.crash(ann)
      await restart(stage, carol, carol.drive.copy())
      await assert.rejects(storeOf(operator).scrub({ repair: true }), /p2: its home may be a copy/)
      assert.ok((await storeOf(operator).scrub({ repair: true, force: true })).healthy)
      assert.equal(await textOf(storeOf(operator), 'plan'), 'kept')
    }),

  'a scrub does not pass a peer that cannot list its records': () =>
    tell(async ({ world, operator }) => {
      const refusal = { reason: RefusalReason.DAMAGED, detail: 'its disk reports an I/O error' }
      intercept(world.peers[2], ({ list }, answer) => (list ? { id: 0, epoch: 0, refusal } : answer()))
      const { healthy, peers } = await storeOf(operator).scrub({ repair: true })
      assert.deepEqual([healthy, peers[2].reachable, peers[2].failure], [false, false, refusal.detail])
    }),

  'an old laptop that wakes after its copy took over cannot help to read or write': () =>
    tell(async (stage) => {
      const { world, writer, reader, cut } = stage
      const [ann, bob, carol] = world.peers
      await moveWhileAsleep(stage)
      await restart(stage, bob)
      cut(writer, bob.id)
      await storeOf(writer).put('plan', sourceOf('A'))
      world.cuts.clear()
      world.crash(ann)
      world.route = (_, original) => original
      // The reader has the key, and hears of the new incarnation only in the answer to its read.
      const isKeyShare = ({ share }) => share !== undefined
      intercept(bob, async (request, answer) => {
        const response = await answer()
        return isKeyShare(request) ? { ...response, heardOf: undefined } : response
      })
      await assert.rejects(storeOf(reader).stat('plan'), /p2: its home may be a copy/)
      await assert.rejects(storeOf(reader).put('plan', sourceOf('B'), { ifVersion: 0 }), /1 of 3 peers able/)
      assert.equal(await stateOf(carol, carol), 'doubted')
    }),

  'a doubted peer stays so after a restart, and notices a write of its own in a commit': () =>
    tell(
      async (stage) => {
        const { world, writer } = stage
        const [ann, bob, carol, dave] = world.peers
        const backup = carol.drive.copy()
        await storeOf(writer).put('plan', sourceOf('A'))
        await world.scheduler.sleep(100)
        for (const machine of [writer, ann, bob, dave]) world.crash(machine)
        await restart(stage, carol, backup)
        await restart(stage, carol)
        assert.equal(await stateOf(carol, carol), 'doubted')
        for (const machine of [writer, ann, bob, dave]) world.boot(machine)
        await storeOf(writer).put('plan', sourceOf('B'))
        await world.scheduler.sleep(100)
        assert.equal(await stateOf(carol, carol), 'rebuilding')
      },
      { code: { k: 1, r: 2, w: 3, n: 4 } },
    ),

  'a clearing that another copy overtakes gives no vote': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      const carol = world.peers[2]
      world.crash(carol)
      carol.drive = carol.drive.copy()
      world.boot(carol)
      const { storeId } = world.configuration
      const { handle } = carol.run.member
      intercept(carol, async ({ reinstate }, answer) => {
        const shown = { storeId, term: 1, ping: {}, incarnation: reinstate?.incarnation + 1 }
        if (reinstate?.done) await handle.call(carol.run.member, writer.id, shown)
        return answer()
      })
      await world.scheduler.sleep(1000)
      assert.equal(await stateOf(carol, carol), 'doubted')
    }),

  'a copy that is behind is not rebuilt while the original runs': () =>
    tell(async ({ world, writer, operator }) => {
      const carol = world.peers[2]
      await carol.run.member.status()
      const copy = world.duplicate(carol)
      await storeOf(writer).put('plan', sourceOf('A'))
      world.route = (from, original) => (from === carol ? original : copy)
      await writer.run.member.status()
      assert.equal((await storeOf(operator).scrub({ repair: true })).peers[2].damaged, true)
      assert.equal(await stateOf(carol, carol), 'voting')
    }),

  'an identity that runs twice is named on both, and the copy gets no vote until the original stops': () =>
    tell(async (stage) => {
      const { world, writer } = stage
      const carol = world.peers[2]
      await restart(stage, carol)
      await carol.run.member.status()
      const copy = world.duplicate(carol)
      let fences = 0
      world.onMessage = (_, __, { fence }) => fence && fences++
      world.startUpkeep()
      const waiting = storeOf(copy)
        .changes()
        .then(({ cursor }) => cursor)
      await world.scheduler.sleep(60_000)
      for (const { run } of [carol, copy, writer])
        assert.equal((await run.member.status()).peers[2].runsTwice, true)
      assert.deepEqual([await stateOf(carol, carol), await stateOf(copy, carol)], ['voting', 'doubted'])
      assert.equal(fences, 0)

      // The peers nudge the original, and the copy hears of the write all the same.
      world.cuts.add(`${writer.id}>${carol.id}`)
      const news = storeOf(copy).changes({ cursor: await waiting, waitMs: 30_000 })
      await world.scheduler.sleep(100)
      const startMs = world.scheduler.now
      await storeOf(writer).put('plan', sourceOf('A'))
      assert.equal((await news).entries.length, 1)
      assert.ok(world.scheduler.now - startMs < 10_000, 'the copy waited for a nudge')

      world.cuts.clear()
      world.crash(carol)
      world.route = (_, original) => original.duplicate
      await world.scheduler.sleep(90_000)
      const { peers } = await copy.run.member.status()
      assert.deepEqual([peers[2].runsTwice, peers[2].rebuilding], [undefined, undefined])
    }),
}
