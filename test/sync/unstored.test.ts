// Edits that wait for a quorum, crossed with backups, restores, and what other members claim.

import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { systemRandom } from '../../node/os/system.ts'
import { offerOf } from '../../node/sync/direct/offers.ts'
import { Sharing } from '../../node/sync/sharing.ts'
import { Hasher } from '../../node/sync/state/blocks.ts'
import { LedgerFile } from '../../node/sync/state/ledger-file.ts'
import { Seal } from '../../node/sync/state/seal.ts'
import { TooFewPeersError } from '../../protocol/errors.ts'
import { eventually, isPosix, useTeams } from './support.ts'

const world = useTeams()
const { team } = world
const TREE = { doc: 'base', one: '1', two: '2' }
const STORE_CALLS = ['changes', 'put', 'move', 'remove', 'patch', 'get', 'history']

afterEach(() => vi.restoreAllMocks())

function cutOff(laptop) {
  for (const method of STORE_CALLS)
    laptop.hooks[method] = () => Promise.reject(new TooFewPeersError('too few', []))
}

const passInVain = (laptop) => expect(laptop.once()).rejects.toThrow('too few')

/** Has sync make edits of a change while it has no peers. They are there again afterwards. */
async function withoutPeers(laptop, change) {
  cutOff(laptop)
  await change()
  await passInVain(laptop)
  laptop.hooks = {}
}

function backUp({ directory }) {
  fs.cpSync(directory, `${directory}-backup`, { recursive: true })
  return () => {
    fs.rmSync(directory, { recursive: true })
    fs.renameSync(`${directory}-backup`, directory)
  }
}

/** Adds the folder with direct exchange. The result has its parts, by which a test can make it offers. */
async function addDirect(laptop) {
  const turns = vi.spyOn(Sharing.prototype, 'tellOfChanges')
  await laptop.restart({ neighbours: world.mesh.store(laptop.name).neighbours })
  await laptop.add()
  await laptop.once()
  return turns.mock.contexts.findLast(({ parts }) => parts.directory === laptop.directory).parts
}

describe('a rename that is not in the store deletes nothing', () => {
  test.each([
    ['in the store', TREE, {}],
    ['nowhere else', { one: '1', two: '2' }, { doc: 'base' }],
  ])('when a backup brings back a file that is %s', async (_, stored, unstored) => {
    const { a, settle } = await team(stored)
    await withoutPeers(a, () => a.write(unstored))
    const putBack = backUp(a)
    await withoutPeers(a, () => a.rename('doc', 'renamed'))
    putBack()
    await a.resume('restore')
    expect(await settle()).toEqual(TREE)
  })

  test('when the folder is emptied and restored, after a second rename', async () => {
    const { a, settle } = await team(TREE)
    await withoutPeers(a, () => a.rename('doc', 'second'))
    await withoutPeers(a, () => a.rename('second', 'third'))
    a.remove('third', 'one', 'two')
    await a.resume('restore')
    expect(await settle()).toEqual(TREE)
  })

  test.runIf(isPosix).each([
    ['has a pipe by the new name', 'final', (b) => execFileSync('mkfifo', [b.path('final')])],
    [
      'has a pipe in place of the file that it replaced',
      'two',
      (b) => [b.remove('two'), execFileSync('mkfifo', [b.path('two')])],
    ],
  ])('on a colleague that %s, whose author never returns', async (_, newName, block) => {
    const { a, b, objects } = await team(TREE)
    block(b)
    for (const each of [a, b]) await addDirect(each)
    for (const each of [a, b]) cutOff(each)
    a.rename('doc', newName)
    await passInVain(a)
    a.remove('one')
    await eventually(() => expect(b.tree()).not.toHaveProperty('one'))
    await a.sync.stop()
    b.hooks = {}
    await b.once()
    expect([b.tree().doc, await objects()]).toEqual(['base', { doc: 1, two: 1 }])
  })

  test('in the store, while the new name cannot be written', async () => {
    const { a, objects } = await team(TREE)
    a.remove('one')
    fs.mkdirSync(a.path('one'))
    a.rename('doc', 'one/doc')
    for (const method of ['move', 'put'])
      a.hooks[method] = () => Promise.reject(new Error('the disks are full'))
    expect(await a.once()).not.toMatchObject({ state: 'up to date' })
    expect(await objects()).toEqual({ doc: 1, two: 1 })
    a.hooks = {}
    expect(await a.once()).toMatchObject({ state: 'up to date', renamed: 1, uploaded: 0 })
  })

  test('on a colleague that leaves the new name out, whose author never returns', async () => {
    const { a, b, objects } = await team(TREE)
    await b.once({ exclude: ['archive'] })
    for (const each of [a, b]) await addDirect(each)
    for (const each of [a, b]) cutOff(each)
    fs.mkdirSync(a.path('archive'))
    a.rename('doc', 'archive/doc')
    a.remove('one')
    await passInVain(a)
    await b.gets({ doc: 'base', two: '2' })
    await a.sync.stop()
    b.hooks = {}
    await b.once()
    expect([b.tree(), await objects()]).toEqual([
      { doc: 'base', two: '2' },
      { doc: 1, two: 1 },
    ])
  })
})

test('--restore brings back a file whose deletion has not left the laptop', async () => {
  const { a, settle } = await team(TREE)
  cutOff(a)
  await a.add()
  a.remove('doc')
  await passInVain(a)
  await a.pause()
  a.hooks = {}
  await a.resume('restore')
  expect(await settle()).toEqual(TREE)
})

test('two losers whose names are cut to the same copy are both kept', async () => {
  const [first, second] = [1, 2].map((number) => `${'議'.repeat(80)}(${number}).txt`)
  const { a, b, settle } = await team({ [first]: 'base 1', [second]: 'base 2' })
  a.write({ [first]: 'a 1', [second]: 'a 2' })
  await a.once()
  await withoutPeers(b, () => b.write({ [first]: 'b 1', [second]: 'b 2' }))
  expect(Object.values(await settle()).sort()).toEqual(['a 1', 'a 2', 'b 1', 'b 2'])
})

test('the author of a loser keeps it, though the only other copy never got to the store', async () => {
  const { a, b, store, name } = await team(TREE)
  for (const each of [a, b]) await addDirect(each)
  for (const each of [a, b]) cutOff(each)
  a.write({ doc: 'by a' })
  await b.gets({ ...TREE, doc: 'by a' })
  await a.sync.stop()
  await store.put(name('doc'), 'the winner')
  b.hooks = {
    put: (put, object) => (object.includes('conflict') ? Promise.reject(new Error('lid closed')) : put()),
  }
  await b.once()
  b.write({ doc: 'after the winner' })
  await b.once()
  await b.sync.stop()
  a.hooks = {}
  await a.start()
  await a.once()
  expect(a.tree()).toEqual({ ...TREE, doc: 'after the winner', 'doc.conflict-peer1-v2': 'by a' })
})

test.each([2, 5])('a neighbour that claims version %i in vain keeps no later one away', async (version) => {
  const { a, b, stored } = await team(TREE)
  const { trees, offers } = await addDirect(a)
  const id = { writer: 'a'.repeat(12), count: 5 }
  const claim = { ...trees.replica.held.get('one'), ...id, version, seen: { [id.writer]: 5, store: version } }
  cutOff(a)
  await passInVain(a)
  offers.consider({ member: { id: 'x', name: 'peer3' } }, offerOf(a.prefix, 'doc', claim))
  await a.gets({ ...TREE, doc: '1' })
  b.write({ doc: 'by b' })
  await b.once()
  a.hooks = {}
  await a.reaches({ state: 'up to date' })
  await eventually(() => expect(a.tree().doc).toBe('by b'))
  expect(await stored('doc')).toBe('by b')
})

describe('an upload whose outcome an earlier release never heard', () => {
  /** Leaves the ledger as that release did: no edits, and a note of the upload. */
  async function unheard({ a, store, name }, tookEffect) {
    await a.once()
    await a.sync.stop()
    a.write({ fresh: 'text' })
    const attributes = { sync: '1', author: 'peer1', token: 'mine' }
    if (tookEffect) await store.put(name('fresh'), 'text', { attributes })
    const [file] = fs.readdirSync(`${a.home.root}/sync`).filter((each) => each.endsWith('.mdb'))
    const seal = new Seal(Buffer.from(a.name), `ledger ${file.slice(0, 16)}`, systemRandom)
    const ledger = new LedgerFile(`${a.home.root}/sync/${file}`, seal)
    ledger.load()
    const { hash } = new Hasher().update(Buffer.from('text')).digest()
    const local = {
      kind: 'file',
      identity: '1:1',
      size: 4,
      mtimeMs: a.stat('fresh').mtimeMs,
      ctimeMs: 0,
      executable: false,
      hash,
    }
    const edits = [...ledger.rows.keys()].filter((key) => key.startsWith('held:')).map((key) => [key])
    await ledger.write([...edits, ['sent:fresh', { local, origin: { token: 'mine' } }]])
    await ledger.close()
  }

  test.each([
    ['is sent again if it had no effect', false, () => {}, { fresh: 'text' }],
    [
      'is no conflict with the next edit here',
      true,
      ({ a }) => a.write({ fresh: 'later' }),
      { fresh: 'later' },
    ],
    ['does not undo a deletion', true, ({ store, name }) => store.remove(name('fresh')), {}],
  ])('%s', async (_, tookEffect, next, expected) => {
    const cast = await team(TREE)
    await unheard(cast, tookEffect)
    await next(cast)
    await cast.a.start()
    expect(await cast.settle()).toEqual({ ...TREE, ...expected })
  })
})
