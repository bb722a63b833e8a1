import { execFileSync, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../node/sync/runtime.ts'
import { eventually, isLinux, isPosix, useTeams } from './support.ts'

const world = useTeams()
const MIB = 1024 * 1024

describe('a change that the watcher does not name', () => {
  /** Watchers that report nothing, and a clock that a test can put forward. */
  async function unheardTeam(tree) {
    const team = await world.team(tree)
    const [listeners, ahead] = [[], { elapsedMs: 0, wallMs: 0 }]
    const watcher = (_, listener) => listeners.push(listener) && { enter() {}, leave() {}, async close() {} }
    const { clock } = systemRuntime
    const shifted = {
      ...clock,
      now: () => clock.now() + ahead.wallMs,
      elapsed: () => clock.elapsed() + ahead.elapsedMs,
    }
    await team.a.restart({ watcher, runtime: { ...systemRuntime, clock: shifted } })
    await team.a.add()
    await team.a.reaches({ state: 'up to date' })
    return { ...team, listeners, ahead }
  }

  test.runIf(isPosix)('is found by a status, even with its size and time unchanged', async () => {
    const { a, stored } = await unheardTeam({ 'dir/doc': 'old' })
    fs.utimesSync(a.path('dir/doc'), 1000, 1000)
    await a.reaches({ state: 'up to date' })
    fs.linkSync(a.path('dir/doc'), a.path('../twin'))
    a.write({ '../twin': 'new' })
    fs.utimesSync(a.path('../twin'), 1000, 1000)
    await a.reaches({ state: 'up to date' })
    expect(await stored('dir/doc')).toBe('new')
  })

  test('is found by a new watcher, after the old one has ended or the machine has slept', async () => {
    const { a, store, name, objects, listeners, ahead } = await unheardTeam({ keep: 'k' })
    a.write({ 'after overflow': 'x' })
    Object.assign(ahead, { elapsedMs: 6000, wallMs: 6000 })
    listeners[0].onEnd()
    await eventually(async () => expect(await objects()).toHaveProperty(['after overflow']))
    expect(listeners).toHaveLength(2)

    a.write({ 'after sleep': 'x' })
    ahead.wallMs += 3_600_000
    await store.put(name('news'), 'wakes the loop')
    await eventually(async () => expect(await objects()).toHaveProperty(['after sleep']))
    expect(listeners).toHaveLength(3)
  })

  test('in the store is found by a status too', async () => {
    const { a, store, name } = await unheardTeam({ keep: 'k' })
    // As on a connection that a sleep has ended, the wait for news never gets any.
    a.hooks.changes = (changes, { waitMs, signal }) =>
      waitMs > 0
        ? new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)))
        : changes()
    await a.restart()
    await a.reaches({ state: 'up to date' })
    await store.put(name('news'), 'news')
    await a.reaches({ state: 'up to date' })
    expect(a.tree()).toEqual({ keep: 'k', news: 'news' })
  })
})

describe('a file that grows while it is read', () => {
  /** Calls `change` after the first chunk of the next write. */
  const midway = (change) => (write, name, open, options) =>
    write(
      name,
      async function* () {
        let isFirst = true
        for await (const chunk of open()) {
          yield chunk
          if (isFirst) change()
          isFirst = false
        }
      },
      options,
    )
  const sizesOf = async ({ store, name }) =>
    (await store.history(name('log'))).map(({ size }) => size).reverse()

  test('goes up as far as it reached, and then only its new end does', async () => {
    const team = await world.team()
    const { a, b } = team
    a.write({ log: randomBytes(5 * MIB) })
    const append = () => fs.appendFileSync(a.path('log'), 'line\n')
    a.next('put', midway(append))
    a.next('patch', (patch, name, open, options) => {
      expect(options).toMatchObject({ offset: 5 * MIB, size: 5 })
      return midway(append)(patch, name, open, options)
    })
    expect(await a.once()).toMatchObject({ state: 'up to date' })
    await b.once()
    expect(await sizesOf(team)).toEqual([5 * MIB, 5 * MIB + 5, 5 * MIB + 10])
    expect(b.read('log').equals(a.read('log'))).toBe(true)
  })

  test('does not go up torn if its middle is rewritten too', async () => {
    const team = await world.team()
    const { a } = team
    a.write({ log: Buffer.alloc(3 * MIB, 'a') })
    const rewritten = Buffer.alloc(3 * MIB + 1, 'a').fill('b', MIB / 2, 2.5 * MIB)
    a.next(
      'put',
      midway(() => fs.writeFileSync(a.path('log'), rewritten, { flag: 'r+' })),
    )
    expect(await a.once()).toMatchObject({ state: 'up to date' })
    expect(await sizesOf(team)).toEqual([3 * MIB + 1])
  })

  test('does not go up cut short if it is saved anew, and longer', async () => {
    const team = await world.team()
    const { a } = team
    a.write({ log: 'draft' })
    a.next('put', (put) => {
      a.write({ log: 'the final text' })
      return put()
    })
    expect(await a.once()).toMatchObject({ state: 'up to date' })
    expect(await sizesOf(team)).toEqual([14])
  })
})

test.runIf(isLinux)('a sparse file stays sparse, also after an edit', async () => {
  const { a, b } = await world.team({ disk: '' })
  for (const position of [5 * MIB - 4, MIB]) {
    const descriptor = fs.openSync(a.path('disk'), 'r+')
    fs.writeSync(descriptor, 'data', position)
    fs.ftruncateSync(descriptor, 6 * MIB)
    fs.closeSync(descriptor)
    for (const member of [a, b]) await member.once()
    expect(b.read('disk').equals(a.read('disk'))).toBe(true)
    expect(b.stat('disk').blocks).toBeLessThanOrEqual(a.stat('disk').blocks + 16)
  }
})

describe('a git repository', () => {
  const hasGit = spawnSync('git', ['--version']).status === 0
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com']
  const git = (laptop, ...args) =>
    execFileSync('git', [...identity, ...args], { cwd: laptop.directory, stdio: 'pipe' })

  test.runIf(hasGit)(
    'stays home, bare or with worktrees, and status says so until it is left out',
    async () => {
      const { a, objects } = await world.team()
      a.write({ 'work/readme': 'text' })
      git(a, 'init', 'work')
      git(a, '-C', 'work', 'commit', '--allow-empty', '-m', 'first')
      git(a, '-C', 'work', 'worktree', 'add', '../tree')
      git(a, 'clone', '--bare', 'work', 'central')
      a.write({ 'work/.git/index.lock': '', 'tree/note': 'note' })
      const reason = expect.stringMatching(/not synced.*git push.*\.rwmeshignore/)
      const skipped = ['central', 'tree/.git', 'work/.git'].map((path) => ({ path, reason }))
      expect(await a.once()).toMatchObject({ state: 'incomplete', skipped })
      expect(Object.keys(await objects())).toEqual(['tree/note', 'work/readme'])
      a.write({ '.rwmeshignore': '.git\n/central' })
      expect(await a.once()).toMatchObject({ state: 'up to date' })
    },
  )

  test('that an earlier release stored is neither fetched, changed nor deleted, on either side', async () => {
    // Until `refs` is there, these are plain files, and so they are synced as that release would have.
    const { a, b, c, store, name, objects } = await world.team(
      { keep: 'k', 'bare/HEAD': 'h', 'bare/objects/1': '1' },
      ['peer1', 'peer2', 'peer3'],
    )
    await store.put(name('bare/refs/main'), 'theirs')
    await store.put(name('work/.git/HEAD'), 'theirs')
    const own = { 'bare/refs/main': 'ours', 'work/.git/HEAD': 'ours' }
    a.write(own)
    b.remove('bare')
    await store.move(name('bare/objects/1'), name('moved'))
    await store.put(name('bare/objects/2'), '2')
    const before = await objects()
    for (const member of [a, b, c]) expect(await member.once()).toMatchObject({ skippedCount: 2 })
    expect(await objects()).toEqual(before)
    expect(b.tree()).toEqual({ keep: 'k', moved: '1' })
    expect((await b.once()).skipped[1].reason).toContain(`rwmesh get -r "${name('work/.git')}"`)

    for (const path of Object.keys(before)) if (path.includes('/')) await store.remove(name(path))
    await a.once()
    expect(a.tree()).toEqual({ keep: 'k', moved: '1', 'bare/HEAD': 'h', 'bare/objects/1': '1', ...own })
  })
})

describe.runIf(isPosix)('a sub-folder that moves to another disk', () => {
  const TREE = { keep: 'k', 'photos/1': '1', 'photos/2': '2' }
  const STAND_INS = {
    link: (a) => a.write({ photos: '-> ../photos' }),
    file: (a) => a.write({ photos: 'an alias' }),
  }

  async function replaced(kind) {
    const team = await world.team(TREE)
    const { a } = team
    a.rename('photos', '../photos')
    STAND_INS[kind](a)
    return team
  }

  test.each(['link', 'file'])(
    'and leaves a %s is not deleted, and all goes on when it is back',
    async (kind) => {
      const { a, objects } = await replaced(kind)
      const reason = expect.stringMatching(
        `a ${kind} has taken the place of the folder "photos".*--restore.*--delete`,
      )
      expect(await a.once()).toMatchObject({ state: 'paused', reason })
      fs.rmSync(a.path('photos'))
      a.rename('../photos', 'photos')
      expect(await a.once()).toMatchObject({ state: 'up to date' })
      expect(await objects()).toEqual({ keep: 1, 'photos/1': 1, 'photos/2': 1 })
    },
  )

  test('is fetched again by --restore, and deleted by --delete', async () => {
    const ends = []
    for (const choice of ['restore', 'delete']) {
      const { a, settle } = await replaced('link')
      await a.resume(choice)
      ends.push(await settle())
    }
    const link = '-> ../photos'
    expect(ends).toEqual([
      { ...TREE, 'photos.conflict-peer1-v0': link },
      { keep: 'k', photos: link },
    ])
  })

  test('is no reason to ask if it was only renamed, or emptied', async () => {
    const { a, settle } = await world.team({ ...TREE, 'cache/1': 'x', 'cache/2': 'y' })
    a.rename('photos', 'pictures')
    a.write({ photos: '-> pictures' })
    a.remove('cache')
    a.write({ cache: '/' })
    expect(await settle()).toEqual({
      keep: 'k',
      'pictures/1': '1',
      'pictures/2': '2',
      photos: '-> pictures',
      cache: '/',
    })
  })

  test.for(['bind', 'tmpfs'])('is not deleted when its %s mount goes away', async (kind, { skip }) => {
    const { a, objects } = await world.team({ keep: 'k' })
    a.write({ photos: '/', '../disk': '/' })
    const source = kind === 'bind' ? ['--bind', a.path('../disk')] : ['-t', 'tmpfs', 'none']
    const mount = () =>
      (isLinux && spawnSync('mount', [...source, a.path('photos')]).status === 0) || skip('cannot mount here')
    // Sync follows a folder of the same disk wherever it is mounted, and skips another disk.
    if (kind === 'bind') mount()
    await a.once()
    a.write(TREE)
    await a.once()
    if (kind === 'tmpfs') {
      a.remove('photos/1', 'photos/2')
      mount()
    }
    await a.once().finally(() => execFileSync('umount', [a.path('photos')]))
    expect(await a.once()).toMatchObject({
      state: 'paused',
      reason: expect.stringMatching(/mounted at "photos"/),
    })
    expect(Object.keys(await objects())).toEqual(Object.keys(TREE))
  })
})
