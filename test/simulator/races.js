// Races too narrow for chance to find often, played message by message on the code (1, 2, 2, 3).
import assert from 'node:assert/strict'
import { Chance } from './chance.js'
import { HOUR_MS } from './simulate.js'
import { World } from './world.js'

const sourceOf = (text) => ({ open: () => [Buffer.from(text)] })

/** `story` sets `rules.reaches(sender, kind)` to a list of peers, and `rules.waits(sender, kind)` to a promise. */
async function play(story) {
  const roles = ['storage', 'storage', 'storage', 'client', 'client', 'client']
  const world = await World.found(new Chance(1), {
    code: { k: 1, r: 2, w: 2, n: 3 },
    blockBytes: 8,
    treeFanout: 2,
    roles,
  })
  const rules = { reaches: () => undefined, waits: () => undefined }
  const [a, b, reader] = world.machines.slice(3).map(({ run }) => run.member.coordinator)
  const senders = { c3: 'a', c4: 'b', c5: 'reader' }
  const seen = {}
  const handlers = world.peers.map(({ slot, run: { member } }) => {
    const handle = member.handle.bind(member)
    member.handle = async (id, request) => {
      const kind = Object.keys(request).at(-1)
      seen[kind] = request[kind]
      await rules.waits(senders[id], kind)
      const arrives = rules.reaches(senders[id], kind)?.includes(slot) ?? true
      return arrives ? handle(id, request) : { id: 0, refusal: { reason: 'AWAY', detail: 'away' } }
    }
    return (question) => handle('c5', { storeId: world.configuration.storeId, term: 1, ...question })
  })
  const { scheduler } = world
  const at = (ms) => scheduler.sleep(Math.max(0, ms - scheduler.now))
  // Leases would keep the writers apart.
  const endLeases = () =>
    world.peers.map((peer) => Object.assign(peer, { elapsedOffsetMs: peer.elapsedOffsetMs + HOUR_MS }))
  return scheduler.run(story({ a, b, reader, rules, seen, handlers, at, endLeases, world }), HOUR_MS)
}

const outranking = async (store) => {
  for (let round = 0; round < 10; round++) await store.remove('other').catch(() => {})
}

async function expectOneWinner(...removals) {
  const results = await Promise.allSettled(removals)
  assert.equal(
    results.filter(({ status }) => status === 'fulfilled').length,
    1,
    'one object was not deleted exactly once',
  )
}

export const RACES = {
  'a peer forgets a promise and is rebuilt while both rivals’ accepts are on their way': () =>
    play(async ({ a, b, reader, rules, seen, handlers, at, endLeases, world }) => {
      await outranking(b)
      await a.put('x', sourceOf('x'))
      const { objectId } = seen.accept.record
      rules.reaches = (sender) => ({ a: [0, 1], b: [1, 2] })[sender]
      rules.waits = (sender, kind) =>
        at(sender === 'reader' ? 0 : ({ accept: sender === 'a' ? 900 : 950, commit: 1200 }[kind] ?? 0))
      const first = a.remove('x')
      await at(400).then(endLeases)
      const second = b.remove('x')
      await at(500)
      world.peers[1].drive.change([{ key: `object/${objectId}` }])
      await handlers[1]({ mark: { runId: 'f'.repeat(32), changes: 1, generation: 0 }, ping: {} })
      assert.ok((await reader.scrub({ repair: true })).healthy)
      await expectOneWinner(first, second)
    }),

  'a late commit reaches a peer between two rivals’ promises and their accepts': () =>
    play(async ({ a, b, rules, seen, handlers, at, endLeases }) => {
      await outranking(b)
      rules.reaches = () => [0, 1]
      await a.put('x', sourceOf('x'))
      const { record } = seen.commit
      rules.reaches = (sender) => (sender === 'a' ? [0, 2] : [1, 2])
      rules.waits = (sender, kind) => at({ accept: sender === 'a' ? 800 : 1000, commit: 1200 }[kind] ?? 0)
      const first = a.remove('x')
      await at(400).then(endLeases)
      const second = b.remove('x')
      await at(600).then(() => handlers[2]({ commit: { record, holder: '' } }))
      await expectOneWinner(first, second)
    }),

  'the one peer that knows of a decision has promised a third ballot': () =>
    play(async ({ a, b, rules, seen, handlers, at, endLeases }) => {
      await outranking(b)
      await a.put('x', sourceOf('x'))
      rules.reaches = (sender, kind) => (sender === 'a' ? [0, 2] : kind === 'prepare' ? [1, 2] : undefined)
      rules.waits = (_, kind) => at(kind === 'commit' ? 1200 : 0)
      const first = a.remove('x')
      await at(400).then(endLeases)
      const ballot = { term: 0, generation: 0, round: 1000, proposer: 'f'.repeat(32) }
      await handlers[2]({ prepare: { objectId: seen.accept.record.objectId, ballot, holder: '' } })
      await expectOneWinner(first, b.remove('x'))
    }),

  'a listing asks only peers that missed the commit': () =>
    play(async ({ a, b, reader, rules }) => {
      rules.reaches = (_, kind) => (kind === 'commit' ? [0] : [0, 1])
      await a.put('x', sourceOf('x')).catch(() => {})
      await b.stat('x')
      rules.reaches = () => [1, 2]
      assert.equal((await reader.list().next()).value?.name, 'x', 'a listing went back in time')
    }),

  'the next step is accepted by peers that missed the commit': () =>
    play(async ({ a, b, reader, rules, at, endLeases }) => {
      await outranking(b)
      await a.put('x', sourceOf('first'))
      rules.reaches = (_, kind) => (kind === 'commit' ? [0] : [0, 1])
      await at(200).then(() => a.put('x', sourceOf('second')).catch(() => {}))
      endLeases()
      rules.reaches = (_, kind) => ({ accept: [1, 2], commit: [] })[kind] ?? [0, 2]
      assert.equal((await reader.stat('x')).version, 2)
      await b.remove('x').catch(() => {})
      rules.reaches = () => [1, 2]
      assert.notEqual((await reader.stat('x').catch(() => ({}))).version, 1, 'a read went back in time')
    }),
}
