// Work finishes on a slow line, without waste, and leaves room for others. All times are the simulator's.

import assert from 'node:assert/strict'
import { Drive } from './drive.js'
import { intercept, tellOfLaptop } from './storytelling.js'

const KIB = 1024
const both = (kbit, delayMs = 5) => ({ upKbit: kbit, downKbit: kbit, delayMs })
const numbers = (count) => Array.from({ length: count }, (_, index) => index)
const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(share * values.length)]

function assertAtMost(value, most, what) {
  assert.ok(value <= most, `${what}: ${Math.round(value)}, not at most ${Math.round(most)}`)
}

/** Runs `work`, and tells what it did to one direction of a line. Nobody may be called away meanwhile. */
async function watch(world, line, work) {
  const [startMs, bytes, waits] = [world.scheduler.now, line.bytes, line.waitsMs.length]
  await work(() => world.scheduler.now - startMs)
  assert.ok(!world.counts['called away'], 'a member that was up was called away')
  const waitMs = percentile(line.waitsMs.slice(waits), 0.9)
  return { ms: world.scheduler.now - startMs, bytes: line.bytes - bytes, waitMs }
}

/** Six files that together take the line a minute, with a note in the middle of them. */
function photos(kbit, delayMs, { waitMs, noteMs }) {
  return tellOfLaptop(both(kbit, delayMs), async ({ world, laptop, client, put, expectContent }) => {
    const content = world.chance.bytes(625 * kbit)
    const codedBytes = 6 * 2 * content.length
    world.startUpkeep()
    const doneMs = {}
    const seen = await watch(world, laptop.uplink, (sinceStart) => {
      const save = async (name, bytes) => {
        await put(laptop, name, bytes)
        doneMs[name] = sinceStart()
      }
      const note = world.scheduler.sleep(5000).then(() => save('note', Buffer.from('hi')))
      return Promise.all([...numbers(6).map((index) => save(`photo${index}`, content)), note])
    })
    assertAtMost(seen.bytes, 1.25 * codedBytes, 'bytes sent')
    assertAtMost(seen.ms, 1.1 * laptop.uplink.msFor(seen.bytes), 'time for all')
    assertAtMost(doneMs.photo0, seen.ms / 4, 'time for the first')
    assertAtMost(doneMs.note - 5000, noteMs, 'time for the note')
    assertAtMost(seen.waitMs, waitMs, 'the queue')
    await expectContent(client, 'photo5', content)
  })
}

export const SLOW_LINES = {
  'files go in turn at 256 kbit/s': () => photos(256, 5, { waitMs: 500, noteMs: 3000 }),
  'files go in turn with round trips of 300 ms': () => photos(1000, 150, { waitMs: 200, noteMs: 3000 }),

  'downloads go in turn, from no more peers than they need': () =>
    tellOfLaptop(both(512), async ({ world, laptop, client, put, expectContent }) => {
      const content = world.chance.bytes(400 * KIB)
      for (const index of numbers(4)) await put(client, `photo${index}`, content)
      await world.scheduler.sleep(60_000)
      world.connect(client, both(512))
      world.crash(laptop)
      const doneMs = []
      const seen = await watch(world, client.downlink, (sinceStart) =>
        Promise.all(
          numbers(4).map((index) =>
            expectContent(client, `photo${index}`, content).then(() => doneMs.push(sinceStart())),
          ),
        ),
      )
      assertAtMost(seen.bytes, 1.15 * 4 * 1.5 * content.length, 'bytes fetched')
      assertAtMost(doneMs[0], seen.ms / 3, 'time for the first')
      assertAtMost(seen.waitMs, 250, 'the queue')
    }),

  'a first download on an unknown line asks no spare peer': () =>
    tellOfLaptop(
      both(256),
      async ({ world, laptop, client, put, expectContent }) => {
        const content = world.chance.bytes(600 * KIB)
        await put(client, 'photo', content)
        const { bytes } = await watch(world, laptop.downlink, () => expectContent(laptop, 'photo', content))
        assertAtMost(bytes, 1.15 * content.length, 'bytes fetched')
      },
      32 * KIB,
    ),

  'one stall costs a download a spare for a batch or two, not for all that wait': () =>
    tellOfLaptop(
      both(256),
      async ({ world, office, laptop, client, put, expectContent }) => {
        const content = world.chance.bytes(600 * KIB)
        await put(client, 'photo', content)
        const stall = world.scheduler.sleep(3500)
        intercept(office[0], ({ symbol }, answer) => (symbol ? stall.then(answer) : answer()))
        const { bytes } = await watch(world, laptop.downlink, () => expectContent(laptop, 'photo', content))
        assertAtMost(bytes, 1.4 * content.length, 'bytes fetched')
      },
      32 * KIB,
    ),

  'hundreds of small files finish, and their own messages do not fill the line': () =>
    tellOfLaptop(both(256), async ({ world, laptop, put, expectContent }) => {
      const content = world.chance.bytes(2 * KIB)
      const names = numbers(200).map((index) => `small${index}`)
      const up = await watch(world, laptop.uplink, () =>
        Promise.all(names.map((name) => put(laptop, name, content))),
      )
      assertAtMost(up.bytes, names.length * 4 * 3.5 * KIB, 'bytes sent')
      assertAtMost(up.waitMs, 600, 'the queue up')
      const down = await watch(world, laptop.downlink, () =>
        Promise.all(names.map((name) => expectContent(laptop, name, content))),
      )
      assertAtMost(down.waitMs, 800, 'the queue down')
    }),

  'a large file finishes among small ones that never end': () =>
    tellOfLaptop(both(1000), async ({ world, laptop, put }) => {
      const small = world.chance.bytes(30 * KIB)
      let isDone = false
      const large = put(laptop, 'large', world.chance.bytes(200 * KIB)).finally(() => {
        isDone = true
      })
      const pester = async (name) => {
        for (let count = 0; !isDone; count++) {
          assertAtMost(count, 30, 'small files that passed')
          await put(laptop, `${name}/${count}`, small)
        }
      }
      await Promise.all([large, ...numbers(6).map(pester)])
    }),

  'writes that wait for minutes are not taken for vanished': () =>
    tellOfLaptop(both(256), async ({ world, laptop, put }) => {
      const content = world.chance.bytes(7 * KIB)
      world.startUpkeep()
      const { bytes } = await watch(world, laptop.uplink, () =>
        Promise.all(numbers(200).map((index) => put(laptop, `small${index}`, content))),
      )
      assertAtMost(bytes, 200 * 4 * 7 * KIB, 'bytes sent')
    }),

  'symbols that fit a row are cut like any other, and end up as rows': () =>
    tellOfLaptop(
      both(256),
      async ({ world, office, laptop, put, expectContent }) => {
        const content = world.chance.bytes(60 * KIB)
        const names = numbers(8).map((index) => `file${index}`)
        const up = await watch(world, laptop.uplink, () =>
          Promise.all(names.map((name) => put(laptop, name, content))),
        )
        const down = await watch(world, laptop.downlink, () =>
          Promise.all(names.map((name) => expectContent(laptop, name, content))),
        )
        assertAtMost(Math.max(up.waitMs, down.waitMs), 800, 'the queue')
        assert.equal(office[0].drive.files.size, 0)
      },
      32 * KIB,
    ),

  'an upload that others pass keeps its object': () =>
    tellOfLaptop(both(1000), async ({ world, laptop, client, put }) => {
      const content = world.chance.bytes(1200 * KIB)
      const oldest = put(
        laptop,
        'oldest',
        Buffer.concat([content, content, content, content]).subarray(0, 4200 * KIB),
      )
      const upload = put(laptop, 'a', content)
      await world.scheduler.sleep(10_000)
      const passing = numbers(8).map((index) => put(laptop, `b${index}`, content.subarray(0, 200 * KIB)))
      await world.scheduler.sleep(10_000)
      const rival = put(client, 'a', Buffer.from('!'))
      assert.deepEqual([(await upload).version, (await rival).version], [1, 2])
      await Promise.all([oldest, ...passing])
    }),

  'a spare peer serves a small read at once, beside a large one': () =>
    tellOfLaptop(both(1000), async ({ world, office, laptop, client, put, expectContent }) => {
      const [large, small] = [2000, 40].map((kib) => world.chance.bytes(kib * KIB))
      await put(client, 'large', large)
      await put(client, 'small', small)
      const download = expectContent(laptop, 'large', large)
      await world.scheduler.sleep(2000)
      let hung
      for (const peer of office) {
        intercept(peer, ({ symbol }, answer) => {
          if (symbol?.record.holdings[0].length < small.length) hung ??= peer
          return hung === peer ? new Promise(() => {}) : answer()
        })
      }
      const { ms } = await watch(world, laptop.downlink, () => expectContent(laptop, 'small', small))
      assertAtMost(ms, 4000, 'time for the small read')
      await download
    }),

  'slow disks of an older release do not pass for a slow line': () =>
    tellOfLaptop(
      both(100_000),
      async ({ world, office, laptop, put }) => {
        await put(laptop, 'a', world.chance.bytes(1500 * KIB))
        world.weather = { messageMs: 3, diskMs: 150 }
        let stages = 0
        for (const peer of office) {
          intercept(peer, async ({ stage }, answer) => {
            if (stage) stages++
            return { ...(await answer()), timing: undefined }
          })
        }
        await put(laptop, 'a', world.chance.bytes(1500 * KIB))
        assertAtMost(stages, 100, 'requests')
      },
      32 * KIB,
    ),

  'control messages do not use up a limit': () =>
    tellOfLaptop(both(100_000), async ({ world, laptop, storeOf, put }) => {
      let isDone = false
      await put(laptop, 'a', Buffer.from('a'))
      laptop.run.member.setLimits({ uploadLimit: 8000 })
      const ask = async () => {
        for (let count = 0; !isDone; count++) {
          assertAtMost(count, 50, 'lookups that passed')
          await storeOf(laptop).stat('a')
        }
      }
      const asking = Promise.all(numbers(20).map(ask))
      await world.scheduler.sleep(3000)
      const writing = put(laptop, 'b', world.chance.bytes(20 * KIB)).finally(() => {
        isDone = true
      })
      await Promise.all([asking, writing])
    }),

  'writes that are stopped send no more': () =>
    tellOfLaptop(both(256), async ({ world, laptop, put }) => {
      const stop = new AbortController()
      const content = world.chance.bytes(14 * KIB)
      world.scheduler.after(4000, () => stop.abort())
      await Promise.allSettled(
        numbers(32).map((index) => put(laptop, `${index}`, content, { signal: stop.signal })),
      )
      const { bytes } = await watch(world, laptop.uplink, () => world.scheduler.sleep(60_000))
      assertAtMost(bytes, 100 * KIB, 'bytes sent afterwards')
    }),

  'a limit holds for control messages too': () =>
    tellOfLaptop(both(100_000), async ({ world, laptop, storeOf, put }) => {
      const names = numbers(60).map(String)
      await Promise.all(names.map((name) => put(laptop, name, Buffer.from(name))))
      laptop.run.member.setLimits({ uploadLimit: 20_000 })
      const { bytes, ms } = await watch(world, laptop.uplink, () =>
        Promise.all(names.map((name) => storeOf(laptop).remove(name))),
      )
      assertAtMost(bytes, 1.1 * 20 * ms + 40 * KIB, 'bytes under the limit')
    }),

  'an upload does not slow a download on the other half of the line': () =>
    tellOfLaptop({ upKbit: 1000, downKbit: 8000, delayMs: 10 }, async (parts) => {
      const { world, laptop, client, put, expectContent } = parts
      const content = world.chance.bytes(3000 * KIB)
      await put(client, 'down', content)
      const upload = put(laptop, 'up', content.subarray(0, 1000 * KIB))
      await world.scheduler.sleep(3000)
      const seen = await watch(world, laptop.downlink, () => expectContent(laptop, 'down', content))
      assertAtMost(seen.ms, 2 * laptop.downlink.msFor(content.length), 'time for the download')
      await upload
    }),

  'the office neither waits for a slow peer nor reads from it': () =>
    tellOfLaptop(both(256, 0), async ({ world, laptop, client, put, expectContent }) => {
      const content = world.chance.bytes(3000 * KIB)
      assert.equal((await put(client, 'small', content.subarray(0, 200 * KIB))).peersWritten.length, 5)
      const write = await watch(world, laptop.downlink, () => put(client, 'large', content))
      assertAtMost(write.ms, laptop.downlink.msFor(content.length / 2) / 4, 'time for the write')
      const read = await watch(world, laptop.uplink, () =>
        expectContent(client, 'small', content.subarray(0, 200 * KIB)),
      )
      assertAtMost(read.bytes, 50 * KIB, "bytes from the laptop's symbol")
      await expectContent(laptop, 'large', content)
    }),

  'a rebuild, a scrub and a reshape finish with a slow peer, and from it': () =>
    tellOfLaptop(both(256), async ({ world, office, laptop, client, storeOf, put, expectContent }) => {
      const content = world.chance.bytes(100 * KIB)
      for (const index of numbers(4)) await put(client, `file${index}`, content)
      world.crash(laptop)
      laptop.drive = new Drive(world.chance)
      world.boot(laptop)
      await client.run.member.status()
      const down = await watch(world, laptop.downlink, async () => {
        assert.ok((await storeOf(client).scrub({ repair: true })).healthy)
        const { peers } = await storeOf(laptop).scrub()
        assert.ok(peers.every(({ reachable, rolledBack, damaged }) => reachable && !rolledBack && !damaged))
      })
      const up = await watch(world, laptop.uplink, () =>
        laptop.run.member.fleet.reshape({ code: { k: 3, r: 4, w: 4, n: 5 } }),
      )
      assertAtMost(Math.max(down.waitMs, up.waitMs), 600, 'the queue')
      await expectContent(office[0], 'file3', content)
    }),

  'limits hold for what a node sends and for what it serves, and change at once': () =>
    tellOfLaptop(both(100_000), async ({ world, office, laptop, client, storeOf, put, expectContent }) => {
      const content = world.chance.bytes(400 * KIB)
      const assertRate = async (line, work) => {
        const { bytes, ms } = await watch(world, line, work)
        assertAtMost(bytes, 1.1 * 20 * ms + 40 * KIB, 'bytes under the limit')
        assertAtMost(0.8 * 20 * ms, bytes, 'what the limit allows')
      }
      laptop.run.member.setLimits({ uploadLimit: 20_000, downloadLimit: 20_000 })
      await assertRate(laptop.uplink, () => put(laptop, 'own', content))
      await assertRate(laptop.downlink, () => expectContent(laptop, 'own', content))
      await assertRate(laptop.uplink, () => storeOf(client).scrub())
      world.crash(office[0])
      await assertRate(laptop.downlink, () => put(client, 'theirs', content))

      const lifted = await watch(world, laptop.uplink, () => {
        world.scheduler.after(1000, () => laptop.run.member.setLimits({ uploadLimit: Infinity }))
        return put(laptop, 'lifted', content)
      })
      assertAtMost(lifted.ms, 3000, 'time once the limit is lifted')
    }),

  'a laptop that comes home does not send at the pace of the office': () =>
    tellOfLaptop(
      both(1_000_000, 0),
      async ({ world, office, laptop, cut, put }) => {
        const content = world.chance.bytes(1000 * KIB)
        const lose = async () => {
          cut(laptop, ...office.map(({ id }) => id))
          await laptop.run.member.status()
          world.cuts.clear()
        }
        for (const [index, travel] of [lose, () => world.scheduler.sleep(60_000)].entries()) {
          laptop.uplink.kbit = 1_000_000
          await put(laptop, `office${index}`, content)
          await travel()
          laptop.uplink.kbit = 1000
          const before = laptop.uplink.waitsMs.length
          await put(laptop, `home${index}`, content)
          assertAtMost(Math.max(...laptop.uplink.waitsMs.slice(before)), 1500, 'the longest queue')
        }
      },
      32 * KIB,
    ),

  'the queue stays short through a long upload, and after the line gets slower': () =>
    tellOfLaptop(both(2000, 10), async ({ world, laptop, put }) => {
      const upload = put(laptop, 'video', world.chance.bytes(4500 * KIB))
      await world.scheduler.sleep(10_000)
      laptop.uplink.kbit = 400
      await world.scheduler.sleep(100_000)
      assertAtMost((await watch(world, laptop.uplink, () => upload)).waitMs, 300, 'the queue')
    }),
}
