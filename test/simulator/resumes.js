// An interrupted upload goes on from its checkpoint, and never gives a mix.

import assert from 'node:assert/strict'
import { KEEP_INTERRUPTED_MS } from '../../dist/protocol/limits.js'
import { RefusalReason, Request } from '../../dist/protocol/schema/index.js'
import { downgrade, intercept, tellOfLaptop } from './storytelling.js'

const SIZE = 600 * 1024
const REFUSED = { id: 0, epoch: 1, refusal: { reason: RefusalReason.FAILED, detail: 'refused' } }

/** The laptop's line takes ten seconds for `content`. */
function tellOfUpload(story) {
  return tellOfLaptop({ upKbit: 1000, delayMs: 5 }, (parts) => {
    const { world, laptop, client, storeOf, put, expectContent } = parts
    const content = world.chance.bytes(SIZE)

    /** Begins to put `bytes`, and calls `interrupt` once that share is stored. Then it waits for the write to end. */
    const putUntil = async (share, bytes, interrupt = (stop) => stop.abort()) => {
      const stop = new AbortController()
      let onProgress
      const reached = new Promise((resolve) => {
        onProgress = ({ doneBytes }) => doneBytes >= share * bytes.length && resolve()
      })
      const ended = put(laptop, 'a', bytes, { signal: stop.signal, onProgress }).catch((error) => error)
      await reached
      // Long enough for a checkpoint, and for more to follow it.
      await world.scheduler.sleep(300)
      const { run } = laptop
      interrupt(stop)
      return laptop.run === run ? ended : undefined
    }
    /** Checks every symbol, and that nothing of an upload is left over. */
    const expectStored = async (bytes) => {
      await expectContent(client, 'a', bytes)
      assert.ok((await storeOf(client).scrub()).healthy, 'a symbol is wrong')
      await world.scheduler.sleep(1000)
      assert.deepEqual(leftovers(world), [])
    }
    /** Gives the share of the whole that it sent. */
    const putAgain = async (bytes) => {
      const { bytesSentTo } = await put(laptop, 'a', bytes)
      await expectStored(bytes)
      return bytesSentTo[laptop.id] / (bytes.length / 2)
    }
    return story({ ...parts, content, putUntil, putAgain, expectStored })
  })
}

function leftovers({ machines }) {
  return machines.flatMap(({ drive }) => [...drive.keys('staged/'), ...drive.keys('checkpoint/')])
}

function restart(world, ...machines) {
  for (const machine of machines) world.crash(machine)
  for (const machine of machines) world.boot(machine)
}

function changedAt(bytes, offset) {
  const copy = Buffer.from(bytes)
  copy[offset] ^= 1
  return copy
}

function resumesAfterPowerCut(isUpdate) {
  return tellOfUpload(async ({ world, laptop, content, put, putUntil, putAgain }) => {
    if (isUpdate) await put(laptop, 'a', world.chance.bytes(SIZE))
    await putUntil(0.4, content, () => restart(world, ...world.peers))
    await putUntil(0.7, content, () => restart(world, ...world.peers))
    world.startUpkeep()
    for (const machine of world.machines) machine.wallOffsetMs += KEEP_INTERRUPTED_MS / 2
    await world.scheduler.sleep(200_000)
    assert.ok((await putAgain(content)) < 0.4, 'it began again')
  })
}

/** The rest of the content is shorter than what the first attempt had sent past its checkpoint. */
function resumesWithLess(isUpdate) {
  return tellOfUpload(
    async ({ world, laptop, client, storeOf, content, put, putUntil, putAgain, expectStored }) => {
      if (isUpdate) await put(laptop, 'a', world.chance.bytes(SIZE))
      let flushes = 0
      intercept(laptop, ({ checkpoint }, answer) => (checkpoint && ++flushes > 2 ? REFUSED : answer()))
      await putUntil(0.8, content)
      const shorter = changedAt(content.subarray(0, 0.6 * SIZE), 0.55 * SIZE)
      await putAgain(shorter)
      assert.equal(world.counts.resume, isUpdate ? 3 : 4)
      const newestFile = [...laptop.drive.files.values()].at(-1)
      assert.ok(isUpdate || newestFile.seen.length < 0.55 * shorter.length, 'the symbol has a dead end')
      await storeOf(client).put('a', { open: () => [content] })
      await expectStored(content)
    },
  )
}

function isFreed(makeItDue) {
  return tellOfUpload(async (parts) => {
    const { world, content, putUntil, putAgain } = parts
    await putUntil(0.5, content)
    world.startUpkeep()
    await world.scheduler.sleep(200_000)
    assert.ok(world.peers.every(({ drive }) => drive.files.size === 1))
    await makeItDue(parts)
    await world.scheduler.sleep(60_000)
    assert.ok(
      world.peers.every(({ drive }) => drive.files.size === 0),
      'the part was kept',
    )
    for (const { drive } of world.peers) drive.roomBytes = Infinity
    await putAgain(content)
  })
}

export const RESUMES = {
  'a creation goes on after power cuts and days': () => resumesAfterPowerCut(false),
  'an update goes on after power cuts and days': () => resumesAfterPowerCut(true),
  'a creation takes back what followed its checkpoint': () => resumesWithLess(false),
  'an update takes back what followed its checkpoint': () => resumesWithLess(true),

  'a write that loses its link keeps its checkpoint': () =>
    tellOfUpload(async ({ world, office, laptop, cut, content, putUntil, putAgain }) => {
      const error = await putUntil(0.7, content, () => cut(laptop, ...office.map(({ id }) => id)))
      assert.equal(error.name, 'TooFewPeersError')
      world.cuts.clear()
      assert.ok((await putAgain(content)) < 0.4, 'it began again')
    }),

  'a write waits for a peer that restarts': () =>
    tellOfUpload(async ({ world, office, content, putUntil, expectStored }) => {
      const { bytesSentTo } = await putUntil(0.7, content, () => {
        world.crash(office[0])
        world.scheduler.after(3000, () => world.boot(office[0]))
      })
      assert.ok(bytesSentTo.p0 < 0.2 * SIZE, 'it began again')
      await expectStored(content)
    }),

  'a write begins again without a peer that stays away': () =>
    tellOfUpload(async ({ world, office, client, content, putUntil, expectContent }) => {
      const { peersWritten } = await putUntil(0.7, content, () => world.crash(office[0]))
      assert.deepEqual(peersWritten, ['p1', 'p2', 'p3', 'p4'])
      await expectContent(client, 'a', content)
    }),

  'content that has changed before the checkpoint is sent whole': () =>
    tellOfUpload(async ({ content, putUntil, putAgain }) => {
      await putUntil(0.7, content)
      await putAgain(changedAt(content, 1000))
    }),

  'an upload does not go on over a version that has replaced its base': () =>
    tellOfUpload(async ({ world, client, content, put, putUntil, putAgain }) => {
      await putUntil(0.7, content)
      await put(client, 'a', world.chance.bytes(100_000))
      await putAgain(content)
    }),

  'a late request of an earlier attempt counts for nothing': () =>
    tellOfUpload(async ({ world, office: [peer], laptop, content, putUntil, putAgain }) => {
      const early = []
      world.onMessage = (_, to, request) =>
        to === peer && request.stage && early.push(Request.decode(Request.encode(request)))
      await putUntil(0.5, content)
      await world.scheduler.sleep(1000)
      world.onMessage = () => {}
      const { member } = peer.run
      intercept(peer, async ({ resume }, answer) => {
        const response = await answer()
        for (const request of resume ? early : []) await member.handle(laptop.id, request)
        return response
      })
      await putAgain(content)
    }),

  'a checkpoint from a backup is not taken for the attempt that came after it': () =>
    tellOfUpload(async ({ world, laptop, content, putUntil, putAgain }) => {
      const backUp = async () => {
        await world.scheduler.sleep(1000)
        return laptop.drive.keys('checkpoint/').map((key) => ({ key, value: laptop.drive.rows.get(key) }))
      }
      await putUntil(0.2, content)
      const older = await backUp()
      await putUntil(0.5, content)
      const newer = await backUp()
      laptop.drive.change(older)
      await putUntil(0.8, content)
      await backUp()
      laptop.drive.change(newer)
      await putAgain(content)
    }),

  'giving up a checkpoint does not drop an upload that was finished and decided': () =>
    tellOfUpload(async ({ world, office: [peer], laptop, content, put, expectStored }) => {
      // The laptop dies as it commits, and one peer hears of the decision only after the discard.
      const release = intercept(peer, ({ commit, accept }, answer) => (commit || accept ? REFUSED : answer()))
      await new Promise((resolve) => {
        world.onMessage = (_, __, { commit }) => commit && resolve()
        void put(laptop, 'a', content)
      })
      restart(world, laptop)
      await put(laptop, 'a', content, { ifVersion: 1, signal: abortedAtDiscard(world) }).catch(() => {})
      await world.scheduler.sleep(1000)
      release()
      assert.ok(world.counts.discard > 0)
      await expectStored(content)
    }),

  'an upload does not go on in a file that has lost its end': () =>
    tellOfUpload(async ({ world, office, content, putUntil, putAgain }) => {
      await putUntil(0.7, content)
      await world.scheduler.sleep(1000)
      for (const file of office[0].drive.files.values()) file.seen = file.seen.subarray(0, 10_000)
      await putAgain(content)
    }),

  'a write that is stopped at its last request leaves nothing staged': () =>
    tellOfUpload(async ({ world, laptop, content, put }) => {
      const stop = new AbortController()
      world.onMessage = (_, __, { stage }) => stage?.last && stop.abort()
      await assert.rejects(put(laptop, 'a', content, { signal: stop.signal }), { name: 'AbortError' })
      await world.scheduler.sleep(1000)
      assert.deepEqual(leftovers(world), [])
    }),

  'a write whose last request is always refused ends, though it resumes on the way': () =>
    tellOfUpload(async ({ world, office, laptop, content, put }) => {
      const refusalOf = (reason) => ({ ...REFUSED, refusal: { reason, detail: 'its disk is full' } })
      let uploads = 0
      world.crash(office[0])
      intercept(office[1], ({ stage }, answer) => {
        if (stage?.last) return refusalOf(RefusalReason.DISK_FULL)
        if (stage?.attempt !== '' || stage.sequence !== 30) return answer()
        assert.ok(++uploads < 5, 'it never gives up')
        return refusalOf(RefusalReason.AWAY)
      })
      await assert.rejects(put(laptop, 'a', content), /disk is full/)
      assert.ok(uploads < 5 && world.counts.resume > 0)
    }),

  'peers that know no checkpoints take an upload as before': () =>
    tellOfUpload(async ({ world, office, content, putUntil, putAgain }) => {
      downgrade(office[0])
      await putUntil(0.5, content)
      assert.equal(world.counts.checkpoint, undefined)
      await world.scheduler.sleep(1000)
      assert.deepEqual(leftovers(world), [])
      await putAgain(content)
    }),

  'an interrupted upload is freed after a week': () =>
    isFreed(({ world }) => {
      for (const machine of world.machines) machine.wallOffsetMs += KEEP_INTERRUPTED_MS
    }),

  'an interrupted upload gives way to one that lacks room': () =>
    isFreed(async ({ world, client, content, put }) => {
      for (const { drive } of world.peers) drive.roomBytes = 100
      await assert.rejects(put(client, 'b', content), /disk is full/)
    }),
}

function abortedAtDiscard(world) {
  const stop = new AbortController()
  world.onMessage = (_, __, { discard }) => discard && stop.abort()
  return stop.signal
}
