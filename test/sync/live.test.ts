import fs from 'node:fs'
import { describe, test } from 'vitest'
import { watchTree } from '../../node/sync/local/watcher.ts'
import { eventually, useTeams } from './support.ts'

const world = useTeams({ k: 2, r: 3, w: 4, n: 5 })

async function liveTeam(tree, options) {
  const members = await world.team(tree)
  for (const member of members.members) {
    await member.restart(options)
    await member.add()
  }
  for (const member of members.members) await member.reaches({ state: 'up to date' })
  return members
}

// A watched folder is rescanned only after ten minutes, so all of this comes by the watcher and the feed.
describe.concurrent('added folders', () => {
  for (const [name, watcher] of [
    ['the watcher of this system', undefined],
    ['@parcel/watcher', watchTree],
  ]) {
    test(`follow new, changed, renamed and deleted files with ${name}`, async ({ expect }) => {
      const { a, b } = await liveTeam({ keep: 'k', 'dir/old': 'old', gone: 'x' }, { watcher })
      const { ino } = b.stat('dir/old')
      a.write({ keep: 'edit', 'new/deep/file': 'new', empty: '/' })
      a.rename('dir', 'moved')
      b.remove('gone')
      const tree = { keep: 'edit', 'new/deep/file': 'new', empty: '/', 'moved/old': 'old' }
      for (const member of [a, b]) await member.gets(tree)
      await a.reaches({ state: 'up to date', watching: true })
      expect(b.stat('moved/old').ino).toBe(ino)
      expect(a.calls.filter((call) => call === 'move')).toHaveLength(1)
    })
  }

  test('hear from deep inside a tree that was moved in, and after it is renamed', async () => {
    const { a, b } = await liveTeam({})
    a.write({ '../elsewhere/x/y/file': 'first' })
    a.rename('../elsewhere', 'tree')
    await b.gets({ 'tree/x/y/file': 'first' })
    a.rename('tree', 'renamed')
    await b.gets({ 'renamed/x/y/file': 'first' })
    a.write({ 'renamed/x/y/file': 'second' })
    await b.gets({ 'renamed/x/y/file': 'second' })
  })

  test('find what @parcel/watcher drops as it delivers another event', async ({ expect }) => {
    const isSubscribed = Promise.withResolvers()
    const watcher = (directory, listener) =>
      watchTree(directory, {
        ...listener,
        onGap: isSubscribed.resolve,
        onEvent: (path) => path === 'heard' && listener.onEvent(path),
      })
    const { a, objects } = await world.team()
    await a.restart({ watcher })
    await a.add()
    await isSubscribed.promise
    await a.reaches({ state: 'up to date' })
    a.write({ heard: 'heard', dropped: 'dropped' })
    await eventually(async () => expect(await objects()).toEqual({ heard: 1, dropped: 1 }))
  })

  test('fall back on rescans if there is no watcher', async () => {
    const watcher = (_, listener) => ({
      enter: () => listener.onFailure(new Error('too many watches')),
      leave() {},
      async close() {},
    })
    const { a, b } = await liveTeam({}, { watcher })
    await a.reaches({ watching: false })
    a.write({ file: 'text' })
    await b.gets({ file: 'text' })
  })

  test('make one version of each save by temporary file, and keep the history', async ({ expect }) => {
    const { a, b, store, name, objects } = await liveTeam({ doc: 'v1' })
    const saves = [
      (text) => [a.write({ 'doc.a1b2': text }), a.rename('doc.a1b2', 'doc')],
      (text) => [a.rename('doc', 'doc.bak'), a.write({ doc: text }), a.remove('doc.bak')],
      (text) => [a.remove('doc'), a.write({ doc: text })],
      // Slow enough for the temporary file to go up as well.
      async (text) => {
        a.write({ 'doc.new': text })
        await b.gets({ doc: 'v4', 'doc.new': text })
        a.rename('doc.new', 'doc')
      },
    ]
    for (const [index, save] of saves.entries()) {
      await save(`v${index + 2}`)
      await b.gets({ doc: `v${index + 2}` })
    }
    const history = await store.history(name('doc'))
    expect(history.map(({ kind }) => kind)).toEqual(Array(5).fill('content'))
    expect(await objects()).toEqual({ doc: 5 })
  })

  test('pause when emptied, stay so across a restart, and go on when the files are back', async ({
    expect,
  }) => {
    const { a, b, objects } = await liveTeam({ 'dir/1': '1', 'dir/2': '2' })
    a.rename('dir', '../dir')
    await a.reaches({ state: 'paused' })
    a.write({ new: 'n' })
    await a.restart()
    await a.reaches({ state: 'paused', reason: expect.stringMatching(/emptied, and lacks 2 of its files/) })
    a.rename('../dir', 'dir')
    await b.gets({ 'dir/1': '1', 'dir/2': '2', new: 'n' })
    expect(await objects()).toEqual({ 'dir/1': 1, 'dir/2': 1, new: 1 })
  })

  test('are watched again after their disk has been away', async () => {
    const { a, b } = await liveTeam({ file: 'first' })
    fs.renameSync(a.directory, `${a.directory}-away`)
    await a.reaches({ state: 'paused' })
    fs.cpSync(`${a.directory}-away`, a.directory, { recursive: true })
    await a.reaches({ state: 'up to date' })
    a.write({ file: 'second' })
    await b.gets({ file: 'second' })
  })

  test('are watched again after a copy has taken their place', async () => {
    const { a, b } = await liveTeam({ file: 'first' })
    fs.renameSync(a.directory, `${a.directory}-old`)
    fs.cpSync(`${a.directory}-old`, a.directory, { recursive: true })
    a.write({ file: 'second' })
    await b.gets({ file: 'second' })
  })

  test('take up a new ignore file before the deletions that follow it', async ({ expect }) => {
    const { a, b, objects } = await liveTeam({ keep: 'k', 'big/1': '1' })
    a.write({ '.rwmeshignore': 'big/\n*.log', 'debug.log': 'x', after: 'x' })
    a.remove('big')
    await b.gets({ keep: 'k', 'big/1': '1', after: 'x' })
    await a.reaches({ state: 'up to date' })
    expect(Object.keys(await objects())).toEqual(['after', 'big/1', 'keep'])
    a.remove('.rwmeshignore')
    for (const member of [a, b]) await member.gets({ keep: 'k', 'big/1': '1', after: 'x', 'debug.log': 'x' })
  })

  test('keep every line when two members append to one file at once', async ({ expect }) => {
    const { a, b, members } = await liveTeam({ log: '' })
    const lines = []
    for (let round = 0; round < 6; round++) {
      const calls = a.calls.length + b.calls.length
      for (const member of members) {
        lines.push(`${member.name} ${round}`)
        fs.appendFileSync(member.path('log'), `${lines.at(-1)}\n`)
      }
      await eventually(() => expect(a.calls.length + b.calls.length).toBeGreaterThan(calls + (round % 3)))
    }
    await eventually(() => {
      expect(a.tree()).toEqual(b.tree())
      expect(Object.values(a.tree()).join('').split('\n')).toEqual(expect.arrayContaining(lines))
    })
  })
})

test('with r peers downloads go on, with fewer people keep working, and all goes up on return', async ({
  expect,
}) => {
  const { mesh } = world
  const { a, b, store, name } = await liveTeam({ keep: 'k', gone: 'x' })
  await b.sync.stop()
  await store.put(name('news'), 'n')
  await mesh.stop('peer4', 'peer5')
  b.write({ draft: 'first' })
  await b.start()
  await b.gets({ keep: 'k', gone: 'x', news: 'n', draft: 'first' })
  await b.reaches({
    state: 'waiting',
    reason: expect.stringMatching(/3 of 5 peers reachable, 4 needed.*peer4, peer5/),
    waiting: [{ path: 'draft', direction: 'up' }],
  })

  await mesh.stop('peer3')
  await b.restart()
  b.write({ draft: 'second' })
  b.remove('gone')
  await b.reaches({ state: 'waiting', reason: expect.stringMatching(/2 of 5/), waitingUploads: 2 })
  await expect(b.once()).rejects.toMatchObject({ name: 'TooFewPeersError' })

  await mesh.start('peer3', 'peer4', 'peer5')
  await a.gets({ keep: 'k', news: 'n', draft: 'second' })
  await b.reaches({ state: 'up to date', waitingUploads: 0 })
})
