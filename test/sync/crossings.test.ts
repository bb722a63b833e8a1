// A stop, a kill or a backup on one member, crossed with what another does meanwhile.

import fs from 'node:fs'
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { LocalChanges } from '../../node/sync/local/local-changes.ts'
import { DamagedError, OutcomeUnknownError, TooFewPeersError } from '../../protocol/errors.ts'
import { crashPoint, dieAfter, eventually, exfat, isPosix, useTeams } from './support.ts'

const { team } = useTeams()
const TREE = { doc: 'base', other: 'other' }

afterEach(() => vi.restoreAllMocks())

/** Makes a pass, with a crash point where the directory has changed and the ledger does not say so. */
async function dieAfterLocalChange(laptop) {
  const { journal } = LocalChanges.prototype
  let reboot
  const spy = vi
    .spyOn(LocalChanges.prototype, 'journal')
    .mockImplementation(function (draft, intent, change) {
      return journal.call(this, draft, intent, () => {
        change()
        reboot ??= crashPoint(laptop)
      })
    })
  await laptop.once()
  spy.mockRestore()
  return reboot
}

/** Gives the function that copies the backup over the folder. */
function backUp({ directory }) {
  fs.cpSync(directory, `${directory}-backup`, { recursive: true })
  return () => fs.cpSync(`${directory}-backup`, directory, { recursive: true })
}

describe('a file that is brought back while a member is down stays', () => {
  const rename = [(laptop) => laptop.rename('doc', 'renamed'), ({ a }) => a.rename('renamed', 'doc')]
  const deletion = [(laptop) => laptop.remove('doc'), ({ store, name }) => store.restore(name('doc'))]

  test.each([
    ['never heard the outcome of its own move', 'b', (b) => dieAfter(b, 'move'), ...rename],
    ['never heard the outcome of its own remove', 'b', (b) => dieAfter(b, 'remove'), ...deletion],
    ['died as it followed the rename', 'a', dieAfterLocalChange, ...rename],
    ['died as it followed the deletion', 'a', dieAfterLocalChange, ...deletion],
  ])('if that member %s', async (_, editor, die, change, undo) => {
    const cast = await team(TREE)
    change(cast[editor])
    await cast.a.once()
    const reboot = await die(cast.b)
    await cast.a.once()
    await undo(cast)
    await cast.a.once()
    await reboot()
    expect(await cast.settle()).toEqual(TREE)
  })
})

describe('a backup that is put back', () => {
  test.each([
    ['a download', 'a', dieAfterLocalChange],
    ['an upload', 'b', (b) => dieAfter(b, 'put')],
  ])('is known for one after a kill in the midst of %s', async (_, editor, die) => {
    const cast = await team(TREE)
    const putBack = backUp(cast.b)
    cast[editor].write({ doc: 'second' })
    await cast.a.once()
    const reboot = await die(cast.b)
    putBack()
    await reboot()
    expect(await cast.b.once()).toMatchObject({ state: 'paused' })
    await cast.b.resume('restore')
    expect(await cast.settle()).toMatchObject({ doc: 'second' })
  })

  test('does not bring back what this member deleted or renamed itself', async () => {
    const { b, settle } = await team({ ...TREE, old: 'old' })
    const putBack = backUp(b)
    b.remove('doc')
    b.rename('old', 'new')
    await settle()
    putBack()
    await b.resume('restore')
    expect(await settle()).toEqual({ other: 'other', new: 'old' })
  })

  test('does not bring back a file whose name a folder had since', async () => {
    const { a, b, settle } = await team(TREE)
    const putBack = backUp(b)
    a.remove('doc')
    a.write({ 'doc/inner': 'inner' })
    await settle()
    a.remove('doc')
    await settle()
    putBack()
    await b.resume('restore')
    expect(await settle()).toEqual({ other: 'other' })
  })
})

/** Stops `b` after a download of `doc` and `next`, while the displaced file still awaits its review. */
async function stopBeforeReview({ a, b }, next) {
  const review = vi.spyOn(LocalChanges.prototype, 'review').mockResolvedValue()
  a.write({ doc: 'second' })
  await a.once()
  await b.once()
  await next?.()
  await b.sync.stop()
  review.mockRestore()
  expect(b.drafts()).toHaveLength(1)
}

test('a download that was finished before a stop does not make a backup look like an edit', async () => {
  const { a, b, settle } = await team({ doc: 'base' })
  const putBack = backUp(b)
  await stopBeforeReview({ a, b })
  putBack()
  await b.start()
  await b.resume('restore')
  expect(await settle()).toEqual({ doc: 'second', 'doc.conflict-peer2-v2': 'base' })
})

test('a download that was finished before a stop does not delete the file that comes back to its name', async () => {
  const { a, b, settle } = await team({ doc: 'base' })
  await stopBeforeReview({ a, b }, () => {
    b.rename('doc', 'renamed')
    return b.once()
  })
  b.rename('renamed', 'doc')
  await b.start()
  expect(await settle()).toEqual({ doc: 'second' })
})

test('a rename that loses to two others is not mistaken for one of them', async () => {
  const { a, b, settle } = await team({ doc: 'base', twin: 'twin' })
  // Files of one upload often share their millisecond.
  b.hooks.history = async (history) => (await history()).map((entry) => ({ ...entry, modified: 'the same' }))
  b.rename('doc', 'wanted')
  b.next('move', async (move) => {
    a.rename('doc', 'elsewhere')
    a.rename('twin', 'wanted')
    await a.once()
    return move()
  })
  await b.once()
  expect(await settle()).toEqual({ elsewhere: 'base', wanted: 'twin' })
})

test('a rename onto a copy that another member deletes keeps the content', async () => {
  const { a, b, settle } = await team({ ...TREE, copy: 'base' })
  a.remove('copy')
  await a.once()
  b.rename('doc', 'copy')
  expect(await settle()).toEqual({ copy: 'base', other: 'other' })
})

test('a touch does not beat a folder that replaces the file', async () => {
  const { a, b, settle } = await team(TREE)
  fs.utimesSync(a.path('doc'), 1e9, 1e9)
  await a.once()
  b.remove('doc')
  b.write({ doc: '/' })
  expect(await settle()).toEqual({ doc: '/', other: 'other' })
})

test('a file that is created while a download looks into a rename is kept', async () => {
  const { b, store, name, settle } = await team(TREE)
  await b.add()
  await b.sync.stop()
  await store.move(name('doc'), name('new'))
  await store.put(name('doc'), Buffer.from('fresh'))
  // The feed shows the new name first, as it does between a rename's decisions.
  const lookedUp = Promise.withResolvers()
  b.next('changes', async (changes, { cursor }) => {
    b.hooks.changes = (next) => lookedUp.promise.then(() => next())
    const page = await changes()
    return { ...page, cursor, entries: page.entries.filter(({ object }) => object?.name === name('new')) }
  })
  b.next('history', async (history) => {
    b.write({ new: 'by b' })
    await eventually(async () => expect((await b.status()).waitingUploads).toBe(1))
    lookedUp.resolve()
    return history()
  })
  await b.start()
  await lookedUp.promise
  expect(await settle()).toEqual({ ...TREE, doc: 'fresh', new: 'base', 'new.conflict-peer2-v1': 'by b' })
})

test('two touches do not undo a deletion that was refused for want of peers', async () => {
  const { a, b, settle } = await team(TREE)
  b.remove('doc')
  b.hooks.remove = () => Promise.reject(new TooFewPeersError('too few', []))
  await expect(b.once()).rejects.toThrow('too few')
  b.hooks = {}
  for (const seconds of [1e9, 2e9]) {
    fs.utimesSync(a.path('doc'), seconds, seconds)
    await a.once()
  }
  expect(await settle()).toEqual({ other: 'other' })
})

test.runIf(isPosix)('the deletion of a hard link here does not bring back its twin', async () => {
  const { a, b, settle } = await team(TREE)
  fs.linkSync(b.path('doc'), b.path('twin'))
  await settle()
  a.remove('twin')
  await a.once()
  b.remove('doc')
  expect(await settle()).toEqual({ other: 'other' })
})

test('a patch of a renamed large file is not taken for the edit before the rename', async () => {
  const { a, b, store, name } = await team()
  const first = Buffer.alloc(5e6, 'a')
  for (const content of [first, Buffer.from(first).fill('e', 100, 104)]) {
    a.write({ large: content })
    await a.once()
  }
  a.rename('large', 'renamed')
  await a.once()
  await b.once()
  await store.patch(name('renamed'), Buffer.from('patch'), { offset: 3e6 })
  b.write({ renamed: first })
  await b.once()
  expect(b.read('renamed').indexOf('patch')).toBe(3e6)
})

describe('an ignore rule', () => {
  test('does not bring back a folder that others have renamed', async () => {
    const { a, b, objects } = await team({ ...TREE, 'art/a.psd': 'art' })
    b.write({ '.rwmeshignore': '*.psd' })
    await b.once()
    a.rename('art', 'pictures')
    for (const member of [a, b]) await member.once()
    expect(Object.keys(await objects()).sort()).toEqual(['doc', 'other', 'pictures/a.psd'])
  })

  test('for a folder does not hide a file that takes its name', async () => {
    const { a, b, settle } = await team({ ...TREE, build: '/' })
    b.write({ '.rwmeshignore': 'build/' })
    await b.once()
    for (const member of [a, b]) member.remove('build')
    a.write({ build: 'a script' })
    expect(await settle()).toEqual({ ...TREE, build: 'a script' })
  })
})

test.runIf(isPosix).each(['add', 'remove'])(
  '%s knows a folder that has moved and left a link behind',
  async (verb) => {
    const { b } = await team(TREE)
    await b.add()
    fs.renameSync(b.directory, `${b.directory}-moved`)
    fs.symlinkSync(`${b.directory}-moved`, b.directory)
    await b.sync.api[verb](b.directory, {})
    const moved = { directory: `${b.directory}-moved`, prefix: b.prefix }
    expect(await b.sync.api.status({})).toMatchObject(verb === 'add' ? [moved] : [])
  },
)

describe.each([
  ['a folder that is replaced by a file', 'x/inner', 'x'],
  ['a file that is replaced by a folder', 'x', 'x/inner'],
])('%s gives its lone writer no conflict', (_, first, second) => {
  function replace(laptop) {
    laptop.remove('x')
    laptop.write({ [second]: 'the second' })
  }

  // FUSE keeps a hidden file in a folder for one that is removed while it is open.
  test.skipIf(exfat)('while its upload is under way', async () => {
    const { a, objects, settle } = await team(TREE)
    const [stored, answer] = [Promise.withResolvers(), Promise.withResolvers()]
    onTestFinished(() => answer.resolve())
    a.next('put', async (put) => {
      const result = await put()
      stored.resolve()
      return answer.promise.then(() => result)
    })
    await a.add()
    a.write({ [first]: 'first' })
    await stored.promise
    replace(a)
    // A deletion waits longer than any other change, so once this one is sent, sync has planned the replacement.
    a.remove('other')
    await eventually(async () => expect(await objects()).not.toHaveProperty('other'))
    expect(Object.keys(await objects()).filter((path) => path.startsWith('x'))).toEqual([first])
    answer.resolve()
    expect(await settle()).toEqual({ doc: 'base', [second]: 'the second' })
  })

  test('after a kill that hid the outcome of its upload', async () => {
    const { a, settle } = await team(TREE)
    a.write({ [first]: 'first' })
    const reboot = await dieAfter(a, 'put')
    replace(a)
    await reboot()
    expect(await settle()).toEqual({ ...TREE, [second]: 'the second' })
  })

  test('nor an endless wait, if the outcome of its upload cannot be traced', async () => {
    const { a, objects } = await team(TREE)
    a.write({ [first]: 'first' })
    a.next('put', async (_, __, content) => {
      for await (const _ of content());
      throw new OutcomeUnknownError('no answer')
    })
    a.hooks.history = () => Promise.reject(new DamagedError('its record is damaged'))
    await a.once()
    replace(a)
    await a.once()
    expect(await objects()).toMatchObject({ [second]: 1 })
  })
})
