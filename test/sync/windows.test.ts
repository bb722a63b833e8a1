import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { WINDOWS } from '../../node/platform/system.ts'
import { systemRuntime } from '../../node/sync/runtime.ts'
import { imitateWindows } from '../platform/windows.ts'
import { isPosix, useTeams } from './support.ts'

const world = useTeams()
/** The pauses between tries at a held file pass at once. */
const clock = {
  ...systemRuntime.clock,
  after: (ms, call) => systemRuntime.clock.after(ms < 2000 ? 0 : ms, call),
}
const runtime = { ...systemRuntime, clock, system: WINDOWS }

/** `a` is on Linux and begins with `tree`. `b` is on Windows, and has yet to sync. */
async function mixedTeam(tree, options) {
  const team = await world.team()
  const { a, b } = team
  const windows = imitateWindows(b.directory, options)
  await b.restart({ runtime })
  a.write(tree)
  await a.once()
  return { ...team, windows }
}

/** All that the user of a folder can see of each path in it. */
function look({ tree, stat }) {
  return Object.entries(tree()).map(([path, content]) => [path, content, stat(path).mode, stat(path).mtimeMs])
}

describe.runIf(isPosix)('a member on Windows', () => {
  const LINKS = { near: '-> sub/doc', 'sub/up': '-> ../sub', far: '-> /etc/hosts', odd: '-> a\\b' }
  const NAMES = { 'a:b.txt': '1', 'aux.c': '2', 'dot./doc': '3', Twin: '4', twin: '5' }

  test.each([false, true])(
    'alters nothing for the others, with Developer Mode %s',
    async (isDeveloperMode) => {
      const files = { 'sub/doc': 'doc', script: 'run', 'private/key': 'key', copied: 'same', locked: 'same' }
      const { a, b, objects } = await mixedTeam({ ...files, ...LINKS, ...NAMES }, { isDeveloperMode })
      for (const [path, mode] of Object.entries({ script: 0o755, private: 0o700, 'private/key': 0o600 }))
        fs.chmodSync(a.path(path), mode)
      fs.utimesSync(a.path('sub/doc'), 1, 1_500_000_000.123456)
      await a.once()
      const before = [look(a), await objects()]

      b.write({ copied: 'same', locked: 'same' })
      fs.chmodSync(b.path('locked'), 0o444)
      await b.once()
      await b.restart({ runtime })
      const { skipped, uploaded } = await b.once({ verify: true })
      await a.once()
      expect([look(a), await objects(), uploaded]).toEqual([...before, 0])
      expect(b.tree()).toMatchObject(files)
      expect(b.stat('sub/doc').mtimeMs).toBeCloseTo(a.stat('sub/doc').mtimeMs, 2)
      expect(skipped.map(({ reason }) => reason).sort()).toEqual(
        [
          /"a:b.txt".*character :/,
          /"aux.c".*device/,
          /"dot.".*ends in a dot/,
          /cannot tell "twin" from "twin"/i,
        ].map((reason) => expect.stringMatching(reason)),
      )
    },
  )

  test('keeps the modes of what it edits, saves by a rename, or renames', async () => {
    const { a, b } = await mixedTeam({ edited: '1', saved: '22', 'dir/renamed': '333' })
    for (const path of ['edited', 'saved', 'dir', 'dir/renamed']) fs.chmodSync(a.path(path), 0o700)
    await a.once()
    await b.once()
    const { mtimeMs } = a.stat('dir/renamed')
    b.write({ edited: 'new', draft: 'newer', fresh: 'fresh' })
    b.rename('draft', 'saved')
    b.rename('dir', 'moved')
    await b.once()
    await a.once()
    expect(a.tree()).toEqual({ edited: 'new', saved: 'newer', 'moved/renamed': '333', fresh: 'fresh' })
    for (const path of ['edited', 'saved', 'moved', 'moved/renamed'])
      expect([path, a.stat(path).mode & 0o777]).toEqual([path, 0o700])
    expect([a.stat('moved/renamed').mtimeMs, a.stat('fresh').mode & 0o111]).toEqual([mtimeMs, 0])
  })

  test('is up to date without the links that it cannot make, says so, and makes them once it can', async () => {
    const { a, b, windows } = await mixedTeam({ 'sub/doc': 'doc', ...LINKS })
    await b.add()
    expect(await b.once()).toMatchObject({
      state: 'up to date',
      warnings: ['the links "far" and 3 more are left out here: Windows makes links only in Developer Mode'],
    })
    expect(await b.sync.api.explain(b.path('near'), {})).toMatchObject({ state: 'left out', isHere: false })
    a.remove('far')
    a.write({ far: 'a file now' })
    await a.once()

    windows.isDeveloperMode = true
    await b.restart({ runtime })
    expect(await b.once()).toMatchObject({
      state: 'up to date',
      warnings: [expect.stringMatching(/"odd" is.*target/)],
    })
    expect(b.tree()).toEqual({
      'sub/doc': 'doc',
      near: '-> sub\\doc',
      'sub/up': '-> ..\\sub',
      far: 'a file now',
    })
    expect(Object.fromEntries(windows.linkKinds)).toMatchObject({ 'sub/doc': 'file', '../sub': 'dir' })
    b.write({ mine: '-> sub\\doc' })
    await b.once()
    await a.once()
    expect(a.tree()).toMatchObject({ mine: '-> sub/doc', near: '-> sub/doc' })
  })

  test('does not push aside a link that it cannot see', async () => {
    const links = { one: '-> doc', two: '-> doc' }
    const { a, b, objects } = await mixedTeam(links)
    await b.once()
    b.write({ two: '/' })
    await b.once()
    expect(b.tree()).toEqual({ two: '/' })
    b.write({ one: 'a file', 'two/inner': 'in a folder' })
    const { state, skipped } = await b.once()
    expect([state, ...skipped.map(({ path }) => path)]).toEqual(['incomplete', 'one', 'two', 'two/inner'])
    expect(await objects()).toEqual({ one: 1, two: 1 })
    b.rename('one', 'three')
    b.rename('two', 'four')
    expect(await b.once()).toMatchObject({ state: 'up to date' })
    await a.once()
    expect(a.tree()).toEqual({ ...links, three: 'a file', 'four/inner': 'in a folder' })
  })

  test('does not delete a file that comes back after it made way for a link', async () => {
    const { a, b, objects } = await mixedTeam({ doc: 'same' })
    await b.once()
    const replace = (content) => [a.remove('doc'), a.write({ doc: content })]
    replace('-> elsewhere')
    await a.once()
    b.remove('doc')
    await b.once()
    replace('same')
    await a.once()
    await b.once()
    expect([b.tree(), await objects()]).toEqual([{ doc: 'same' }, { doc: 3 }])
  })

  test('follows when the others put a link in the place of a folder', async () => {
    const { a, b, store, name } = await mixedTeam({ 'dir/doc': 'doc', other: 'other' })
    await b.once()
    a.remove('dir')
    await a.once()
    a.write({ dir: '-> other' })
    await a.once()
    expect([(await b.once()).state, b.tree()]).toEqual(['up to date', { other: 'other' }])
    expect((await store.stat(name('dir'))).attributes.type).toBe('link')
  })

  test('tells apart files whose numbers are above 2^53', async () => {
    const { a, b, store, name } = await mixedTeam({})
    const names = [...'abcdefgh']
    b.write(Object.fromEntries(names.map((each) => [each, each])))
    await b.once()
    b.remove(...names.slice(0, -1))
    b.rename('h', 'renamed')
    expect(await b.once()).toMatchObject({ renamed: 1, uploaded: 0 })
    await a.once()
    expect([a.tree(), (await store.stat(name('renamed'))).version]).toEqual([{ renamed: 'h' }, 1])
  })

  test('flushes what it sends', async () => {
    const { b, windows } = await mixedTeam({})
    b.write({ doc: 'new' })
    await b.once()
    expect(windows.flushed).toContain(b.path('doc'))
  })

  test.each([
    ['keeps others from writing it', 'held', 0],
    ['only reads it', 'read', 1],
  ])('does not fetch a file at every retry while a program %s', async (_, how, fetches) => {
    const { a, b, windows } = await mixedTeam({ doc: 'old' })
    await b.once()
    const content = randomBytes(1000).toString('hex')
    a.write({ doc: content })
    await a.once()
    windows[how].add(b.path('doc'))
    await b.add()
    b.calls = []
    await b.once()
    expect((await b.once()).skipped).toEqual([{ path: 'doc', reason: 'another program has it open' }])
    expect([b.calls.filter((call) => call === 'get').length, b.tree()]).toEqual([fetches, { doc: 'old' }])
    windows[how].clear()
    expect([(await b.once()).state, b.tree()]).toEqual(['up to date', { doc: content }])
  })

  test('does not lose a download to a virus scanner that has the file for a moment', async () => {
    const { a, b, windows } = await mixedTeam({ doc: 'old' })
    await b.once()
    a.write({ doc: 'newer' })
    await a.once()
    let refusals = 3
    windows.read.has = (path) => path === b.path('doc') && refusals-- > 0
    b.calls = []
    await b.once()
    expect([b.calls.filter((call) => call === 'get'), b.tree()]).toEqual([['get'], { doc: 'newer' }])
  })
})
