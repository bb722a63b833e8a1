// Small objects that are read or written at one instant, and so share messages.
import { expect, test } from 'vitest'
import { Bundler } from '../../dist/protocol/rpc/bundler.js'
import { kindOf } from '../../dist/protocol/wire/admission.js'
import { Chance } from './chance.js'
import { HOUR_MS } from './simulate.js'
import { downgrade, intercept } from './storytelling.js'
import { World } from './world.js'

const NAMES = Array.from({ length: 32 }, (_, index) => `object ${index}`)

/** `sent` counts the requests by kind. */
async function play(story) {
  const world = await World.found(new Chance(1), {
    code: { k: 2, r: 3, w: 4, n: 5 },
    blockBytes: 512,
    treeFanout: 2,
    roles: [...Array(5).fill('member'), 'client'],
    encodesMessages: true,
  })
  world.weather = { messageMs: 1, diskMs: 1 }
  const store = world.machines[5].run.member.coordinator
  const sent = {}
  world.onMessage = (_from, _to, request) => {
    const kind = kindOf(request)
    sent[kind] = (sent[kind] ?? 0) + 1
  }
  const put = (name, options) => store.put(name, { open: () => [Buffer.from(name)] }, options)
  const putAll = () => Promise.all(NAMES.map((name) => put(name))).then(() => world.scheduler.sleep(100))
  const getAll = async () => {
    const downloads = await Promise.all(NAMES.map((name) => store.get(name)))
    const contents = await Promise.all(downloads.map((download) => download.bytes()))
    expect(contents.map((bytes) => String(Buffer.from(bytes)))).toEqual(NAMES)
    return downloads
  }
  // The scheduler spaces a first burst out, since it knows nothing of the link yet.
  const warmUp = async () => {
    await store.put('warm-up', { open: () => [Buffer.alloc(2 ** 19)] })
    await store.scrub()
    await world.scheduler.sleep(100)
    for (const kind of Object.keys(sent)) if (kind !== 'share') delete sent[kind]
  }
  await world.scheduler.run(story({ world, store, sent, put, putAll, getAll, warmUp }), HOUR_MS)
}

test('32 creations take two messages a phase to each peer, and 32 reads one to each of r', () =>
  play(async ({ sent, putAll, getAll, warmUp }) => {
    await warmUp()
    await putAll()
    expect(sent).toEqual({ share: 5, bundle: 2 * 4 * 5 })
    await getAll()
    expect(sent).toEqual({ share: 5, bundle: 2 * 4 * 5, read: 32 * 5, readSmall: 3 })
  }))

test('a write that is refused leaves the others in its bundle alone', () =>
  play(async ({ world, put, putAll, store }) => {
    await putAll()
    const [key] = world.peers[0].drive.keys('object/')
    for (const { drive } of world.peers.slice(0, 2)) drive.change([{ key, value: Buffer.from('rotten') }])
    const outcomes = await Promise.allSettled(NAMES.map((name) => put(name)))
    const failed = NAMES.filter((_, index) => outcomes[index].status === 'rejected')
    expect(failed).toHaveLength(1)
    for (const name of NAMES) expect((await store.stat(name)).version).toBe(name === failed[0] ? 1 : 2)
  }))

test('peers of release 0.1.0 serve a burst one by one, and are sent nothing that they may not know', () =>
  play(async ({ world, sent, putAll, getAll, warmUp }) => {
    const unknown = world.peers.map((peer) => downgrade(peer))
    await warmUp()
    await putAll()
    expect(sent).toEqual({ share: 5, prepare: 160, stage: 160, accept: 160, commit: 160 })
    await getAll()
    expect(sent.symbol).toBe(32 * 3)
    expect(unknown.flat()).toEqual([])
  }))

test('peers that have no feed are listed page by page', () =>
  play(async ({ world, store, putAll }) => {
    const unknown = world.peers.map((peer) => downgrade(peer, { hasFeed: false }))
    await putAll()
    for (let round = 0; round < 2; round++) {
      const names = []
      for await (const { name } of store.list()) names.push(name)
      expect(names).toEqual(NAMES.toSorted())
    }
    await expect(store.changes({})).rejects.toThrow('its release, 0.1.0, is too old')
    expect(unknown.flat()).toEqual([])
  }))

test('a peer that is upgraded gets bundles at once', () =>
  play(async ({ world, sent, putAll, warmUp }) => {
    const [{ hello }] = world.peers
    for (const peer of world.peers) downgrade(peer)
    await warmUp()
    for (const peer of world.peers) peer.hello = hello
    await warmUp()
    await putAll()
    expect(sent.prepare).toBeUndefined()
  }))

test('a silent peer does not hold up a read from peers of release 0.1.0', () =>
  play(async ({ world, putAll, getAll }) => {
    for (const peer of world.peers.slice(0, 2)) downgrade(peer)
    await putAll()
    intercept(world.peers[4], () => new Promise(() => {}))
    const startMs = world.scheduler.now
    await getAll()
    expect(world.scheduler.now - startMs).toBeLessThan(1000)
  }))

test('a read that has its record does without a peer that was away at the creation', () =>
  play(async ({ world, store, put }) => {
    world.crash(world.peers[4])
    await put('late')
    const download = await store.get('late')
    for (const peer of world.peers.slice(0, 2)) world.crash(peer)
    expect(String(Buffer.from(await download.bytes()))).toBe('late')
  }))

test('a stall long ago does not make a read wait longer for a silent peer', () =>
  play(async ({ world, putAll, getAll }) => {
    await putAll()
    let delayMs = () => 3000
    for (const peer of world.peers)
      intercept(peer, ({ readSmall }, handle) =>
        readSmall ? world.scheduler.sleep(delayMs(peer)).then(handle) : handle(),
      )
    await getAll()
    await world.scheduler.sleep(60_000)
    delayMs = (peer) => (peer === world.peers[0] ? 3000 : 0)
    const startMs = world.scheduler.now
    await getAll()
    expect(world.scheduler.now - startMs).toBeLessThan(300)
  }))

test('a wrong byte in a shared small read costs one thorough read, which names the peer', () =>
  play(async ({ world, putAll, getAll, sent }) => {
    await putAll()
    let rotten
    intercept(world.peers[0], async ({ readSmall, symbol }, handle) => {
      const response = await handle()
      rotten ??= readSmall?.reads[0].bodyId
      if (readSmall) response.readSmall.bytes[0] ^= 1
      if (symbol?.record.bodyId === rotten && rotten) response.symbol.bytes[0] ^= 1
      return response
    })
    const downloads = await getAll()
    expect(downloads.flatMap(({ damagedPeers }) => damagedPeers)).toEqual(['p0'])
    expect(sent.symbol).toBeLessThan(32)
  }))

test.each([
  ['hangs', () => new Promise(() => {})],
  ['answers short', () => ({ id: 0, epoch: 1, readSmall: { bytes: new Uint8Array(1) } })],
])('a burst of reads goes around a peer that %s', (_, misbehave) =>
  play(async ({ world, putAll, getAll }) => {
    await putAll()
    intercept(world.peers[0], ({ readSmall }, handle) => (readSmall ? misbehave() : handle()))
    const startMs = world.scheduler.now
    await getAll()
    expect(world.scheduler.now - startMs).toBeLessThan(1000)
  }),
)

test('the feed leaves out proposals for a watcher, and shows them to a listing', () =>
  play(async ({ world, store, put }) => {
    const { cursor } = await store.changes()
    const shown = []
    for (const peer of world.peers) {
      intercept(peer, async ({ commit }, handle) => {
        const response = await (commit ? new Promise(() => {}) : handle())
        shown.push(...(response.feed?.objects ?? []))
        return response
      })
    }
    put('accepted').catch(() => {})
    await world.scheduler.sleep(100)
    await store.changes({ cursor })
    expect(shown).toEqual([])
    store.survey().catch(() => {})
    await world.scheduler.sleep(100)
    expect(shown.map(({ state }) => state.accepted.version)).toEqual([1, 1, 1])
  }))

test('requests of two terms never share a bundle', async () => {
  const sent = []
  const bundler = new Bundler(
    {
      request: async (_, { term, bundle }) => {
        sent.push([term, bundle.parts.map(({ prepare }) => prepare.objectId)])
        return { id: 0, epoch: term }
      },
    },
    () => true,
  )
  const prepare = (term, objectId) => bundler.request('peer', { term, prepare: { objectId } })
  await Promise.all([prepare(1, 'a'), prepare(2, 'b'), prepare(1, 'c'), prepare(2, 'd')])
  expect(sent).toEqual([
    [1, ['a', 'c']],
    [2, ['b', 'd']],
  ])
})
