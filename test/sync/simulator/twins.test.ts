import { expect, test } from 'vitest'
import { Chance } from '../../simulator/chance.js'
import { foundRealWorld } from './real-world.js'
import { TwinWorld } from './twin-world.js'

const PLAN = { code: { k: 2, r: 3, w: 4, n: 5 }, roles: Array(5).fill('member') }
const CALLS = 300

/** Random calls on few names, with conditions that often hold and often fail. */
function* callsOf(chance) {
  const maybe = (value) => (chance.oneIn(3) ? value : undefined)
  for (let count = 0; count < CALLS; count++) {
    const name = () => `${chance.pick(['a', 'b', 'x/a'])}${count >> 5}`
    const attributes = () => chance.pick([undefined, {}, { mark: `${count}` }, { mark: `${-count}` }])
    const version = () => maybe(chance.below(4))
    const change = { ifVersion: version(), ifLatest: version(), attributes: attributes() }
    const bytes = chance.bytes(chance.below(12))
    yield chance.pick([
      ['put', name(), bytes, change],
      ['put', name(), bytes, { attributes: attributes() }],
      ['patch', name(), bytes, { ...change, offset: chance.below(15) }],
      ['remove', name(), change],
      ['move', name(), name(), { ...change, ifTargetLatest: version(), leavingAttributes: attributes() }],
      ['move', name(), name(), {}],
      ['restore', name(), { version: version(), ifVersion: version() }],
      ['get', name(), { version: version(), offset: version(), length: version() }],
      ['stat', name(), {}],
      ['history', name(), { withAttributes: chance.oneIn(2) }],
      ['list', chance.pick(['', 'x'])],
    ])
  }
}

/** Without what depends on time or on the peers. */
function plain(value) {
  const varies = ['modified', 'peersWritten', 'bytesSent', 'bytesSentTo']
  return JSON.parse(JSON.stringify(value, (key, each) => (varies.includes(key) ? undefined : each)))
}

async function outcomeOf(store, [method, ...args]) {
  try {
    const result = await store[method](...args)
    if (method === 'get') return plain({ ...result, bytes: [...(await result.bytes())] })
    if (method !== 'list') return plain(result)
    const listed = []
    for await (const object of result) listed.push(object)
    return plain(listed)
  } catch ({ name, currentVersion }) {
    return { error: name, currentVersion }
  }
}

/** Follows the feed as its contract says. Bodies are numbered, since their ids are the store's own. */
function followerOf(store) {
  const newest = new Map()
  const bodies = new Map()
  const numberOf = (bodyId) => bodies.get(bodyId) ?? bodies.set(bodyId, bodies.size).get(bodyId)
  let cursor
  return async () => {
    for (let isComplete = false; !isComplete; ) {
      const page = await store.changes({ cursor })
      for (const entry of page.entries)
        if (entry.version > (newest.get(entry.id)?.version ?? 0)) newest.set(entry.id, entry)
      ;[cursor, isComplete] = [page.cursor, page.complete]
    }
    const lines = [...newest.values()].map(({ version, attributes, object }) => {
      const bodyId = object && numberOf(object.bodyId)
      return JSON.stringify([version, attributes, object?.name, object?.attributes, bodyId])
    })
    return lines.sort()
  }
}

async function transcriptOf(world) {
  const store = world.storeOf(world.machines[0])
  const readFeed = followerOf(store)
  const transcript = []
  const tell = async () => {
    for (const call of callsOf(new Chance(1)))
      transcript.push({ call, outcome: await outcomeOf(store, call), feed: await readFeed() })
    for (const away of [1, 2, 3]) {
      world.crash(world.machines[away])
      const outcomes = []
      for (const call of [
        ['put', 'last', Buffer.of(away), {}],
        ['stat', 'last', {}],
      ])
        outcomes.push(await outcomeOf(store, call))
      const { canRead, canWrite } = await store.status({})
      transcript.push({ away, outcomes, canRead, canWrite })
    }
  }
  await world.scheduler.run(tell(), 3_600_000)
  return transcript
}

test('the twin of the store answers as the real one does', async () => {
  const twin = await transcriptOf(new TwinWorld(new Chance(1), PLAN))
  const real = await transcriptOf(await foundRealWorld(new Chance(1), PLAN))
  for (const [at, step] of real.entries()) expect(twin[at]).toEqual(step)

  const kinds = new Set(
    real.slice(0, CALLS).map(({ call, outcome }) => `${call[0]} ${outcome.error ?? 'works'}`),
  )
  for (const method of ['put', 'patch', 'remove', 'move', 'restore'])
    expect([...kinds]).toEqual(expect.arrayContaining([`${method} works`, `${method} VersionConflictError`]))
  expect(real.at(-1).outcomes.map(({ error }) => error)).toEqual(['TooFewPeersError', 'TooFewPeersError'])
})
