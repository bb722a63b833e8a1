import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { createTestMesh } from '../../node/testing.ts'
import { BLOCK, collect, expectContent, filesUnder, patched, read } from './support.ts'

const STRIPE = 2 * BLOCK
const MIB = 2 ** 20
let mesh
let store

beforeAll(async () => {
  mesh = await createTestMesh()
  store = mesh.client
})
afterAll(() => mesh.close())

const failsWith = (promise, name, message = /./) =>
  expect(promise).rejects.toMatchObject({ name, message: expect.stringMatching(message) })

test('reads any range', async () => {
  const content = randomBytes(6 * STRIPE + 10)
  await store.put('ranges', content)
  const edges = [
    0,
    1,
    STRIPE - 1,
    STRIPE,
    4 * STRIPE + 1,
    content.length - 1,
    content.length,
    content.length + 5,
  ]
  for (const offset of edges) {
    for (const length of [0, 1, STRIPE, 3 * STRIPE + 2, undefined]) {
      await expectContent(store, 'ranges', content.subarray(offset, offset + (length ?? Infinity)), {
        offset,
        length,
      })
    }
  }
})

test('patches across stripes, at the end and past it', async () => {
  let content = randomBytes(2 * STRIPE + 100)
  await store.put('patches', content)
  for (const [offset, length] of [
    [0, 1],
    [STRIPE - 1, 2],
    [STRIPE, STRIPE],
    [2 * STRIPE + 100, 5],
    [2 * STRIPE, 2 * STRIPE],
    [9 * STRIPE + 3, 10],
  ]) {
    const patch = randomBytes(length)
    content = patched(content, patch, offset)
    expect(await store.patch('patches', patch, { offset })).toMatchObject({ size: content.length })
    await expectContent(store, 'patches', content)
  }
  expect(await store.patch('patches', '', { offset: 20 * STRIPE })).toMatchObject({ size: content.length })
  await failsWith(store.patch('patches', 'x', { offset: 2 ** 40 }), 'InvalidInputError', /past the end/)
  await failsWith(store.patch('absent', 'x', { offset: 0 }), 'NotFoundError')
})

test('compares and swaps, and counts versions on through a deletion', async () => {
  await failsWith(store.put('cas', 'a', { ifVersion: 1 }), 'VersionConflictError', /does not exist/)
  await store.put('cas', 'a', { ifVersion: 0 })
  await expect(store.put('cas', 'b', { ifVersion: 0 })).rejects.toMatchObject({ currentVersion: 1 })
  await failsWith(store.remove('cas', { ifVersion: 2 }), 'VersionConflictError', /at version 1, not 2/)
  expect(await store.remove('cas', { ifVersion: 1 })).toEqual({ name: 'cas', version: 2 })
  await failsWith(store.remove('cas'), 'NotFoundError')
  expect(await store.put('cas', 'c', { ifVersion: 0 })).toMatchObject({ version: 3 })
})

test('loses no increment among six coordinators', async () => {
  await store.put('counter', '0')
  const increment = async (coordinator) => {
    for (;;) {
      const current = await coordinator.get('counter')
      const next = String(Number(Buffer.from(await current.bytes())) + 1)
      const conflict = await coordinator.put('counter', next, { ifVersion: current.version }).then(
        () => undefined,
        (error) => error,
      )
      if (!conflict) return
      expect(conflict.name).toBe('VersionConflictError')
    }
  }
  await Promise.all(
    [...mesh.peerNames, 'client'].map(async (name) => {
      for (let count = 0; count < 4; count++) await increment(mesh.store(name))
    }),
  )
  expect(String(await read(store, 'counter'))).toBe('24')
})

test('lists by folder, across pages', async () => {
  const names = Array.from({ length: 330 }, (_, index) => `many/${String(index).padStart(3, '0')}`)
  await Promise.all([...names, 'many', 'many2/x'].map((name) => store.put(name, name)))
  await store.remove(names.pop())
  expect((await collect(store.list('/many/'))).map(({ name }) => name)).toEqual(['many', ...names])
  expect(await collect(store.list('man'))).toEqual([])
})

test('a read stays on its version while the object is overwritten, cut and deleted', async () => {
  const content = randomBytes(8 * MIB)
  await store.put('snapshot', content)
  const chunks = []
  for await (const chunk of await store.get('snapshot')) {
    if (chunks.push(chunk) > 1) continue
    await store.put('snapshot', randomBytes(7 * MIB))
    await store.put('snapshot', 'short')
    await store.remove('snapshot')
  }
  expect(Buffer.concat(chunks).equals(content)).toBe(true)
})

test('keeps history, and restores a deleted object', async () => {
  const [first, second] = [randomBytes(5 * STRIPE), randomBytes(10)]
  await store.put('past', first)
  await store.put('past', second)
  await store.remove('past')
  expect((await store.history('past')).map(({ version, kind, size }) => [version, kind, size])).toEqual([
    [3, 'deleted', 0],
    [2, 'content', 10],
    [1, 'content', first.length],
  ])
  expect(await store.restore('past')).toMatchObject({ version: 4, restoredVersion: 2 })
  await expectContent(store, 'past', second)
  await store.restore('past', { version: 1 })
  await expectContent(store, 'past', first)
  await failsWith(store.get('past', { version: 3 }), 'NotFoundError', /is a deletion/)
  await failsWith(store.get('past', { version: 9 }), 'NotFoundError', /does not exist/)
  await failsWith(store.history('never'), 'NotFoundError')
})

test('renames onto a free name only, and the object goes on taking patches', async () => {
  await store.put('from', 'content')
  await store.put('taken', 'other')
  await failsWith(store.move('from', 'taken'), 'VersionConflictError', /already exists/)
  await failsWith(store.move('from', './from'), 'InvalidInputError')
  await failsWith(store.move('absent', 'to'), 'NotFoundError')
  expect(await store.move('from', 'to')).toEqual({ from: 'from', name: 'to', version: 1, size: 7 })
  await store.patch('to', 'C', { offset: 0 })
  await store.put('from', 'new')
  await expectContent(store, 'to', 'Content')
  await expectContent(store, 'from', 'content', { version: 1 })
  expect((await store.history('from')).map(({ kind }) => kind)).toEqual(['content', 'moved', 'content'])
})

test.each(['creation', 'update'])(
  'a %s from a one-shot stream moves on when a peer stops in mid-upload',
  async (kind) => {
    if (kind === 'update') await store.put(kind, 'old')
    const content = randomBytes(12 * MIB + 1)
    const received = () =>
      Promise.all(mesh.peerNames.map(async (peer) => (await mesh.store(peer).status()).traffic.bytesReceived))
    const before = await received()
    let writer
    const stream = async function* () {
      yield content.subarray(0, 9 * MIB)
      const now = await received()
      writer = mesh.peerNames.find((_, slot) => now[slot] - before[slot] > MIB)
      await mesh.stop(writer)
      yield content.subarray(9 * MIB)
    }
    const { peersWritten } = await store.put(kind, stream())
    await mesh.start(writer)
    expect(peersWritten).toEqual(mesh.peerNames.filter((peer) => peer !== writer))
    await expectContent(mesh.store(writer), kind, content)
    expect(await filesUnder(join(mesh.directoryOf('client'), 'spool'))).toEqual([])
  },
)

test('a failing or aborted source changes nothing', async () => {
  await store.put('kept', 'old')
  const broken = async function* () {
    yield randomBytes(2 * MIB)
    throw new Error('unreadable')
  }
  await failsWith(store.put('kept', broken), 'Error', /unreadable/)
  await failsWith(store.put('kept', broken()), 'Error', /unreadable/)

  const stop = new AbortController()
  const stalled = async function* () {
    yield randomBytes(2 * MIB)
    stop.abort()
    await new Promise(() => {})
  }
  await failsWith(store.put('kept', stalled(), { signal: stop.signal }), 'AbortError')
  await failsWith(store.get('kept', { signal: stop.signal }), 'AbortError')
  expect(await store.put('kept', 'new', { ifVersion: 1 })).toMatchObject({ version: 2 })
})

test('reports progress', async () => {
  const seen = []
  const onProgress = (progress) => seen.push(progress)
  await store.put('progress', randomBytes(3 * MIB), { onProgress })
  expect(seen.splice(0).at(-1)).toEqual({ doneBytes: 3 * MIB, totalBytes: 3 * MIB })
  await read(store, 'progress', { offset: MIB, onProgress })
  expect(seen.length).toBeGreaterThan(1)
  expect(seen.at(-1)).toEqual({ doneBytes: 2 * MIB, totalBytes: 2 * MIB })
})

test('refuses bad input by name', async () => {
  await failsWith(store.put('a/../b', 'x'), 'InvalidInputError', /"\.\."/)
  await failsWith(store.put('bad', 42), 'InvalidInputError', /content must be/)
  await failsWith(store.put('bad', Readable.from(['text'])), 'InvalidInputError', /not as a string/)
  await failsWith(store.put('bad', 'x', { ifVersion: -1 }), 'InvalidInputError', /ifVersion/)
  await failsWith(store.patch('bad', 'x', {}), 'InvalidInputError', /offset/)
  await failsWith(store.get('bad', { length: 1.5 }), 'InvalidInputError', /length/)
  await failsWith(store.inspect('ranges'), 'InvalidInputError', /holds no symbols/)
  await failsWith(store.stat('bad'), 'NotFoundError')
})
