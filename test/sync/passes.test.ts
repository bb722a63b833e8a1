import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { STEPS_IN_FLIGHT } from '../../node/sync/limits.ts'
import { TooFewPeersError } from '../../protocol/errors.ts'
import { Chance } from '../simulator/chance.js'
import { isPosix, useTeams } from './support.ts'

const world = useTeams()
const { team } = world
const MIB = 1024 * 1024

describe('what travels', () => {
  test('files, sub-folders and empty folders, as plain objects under their own names', async () => {
    const tree = {
      'a.txt': 'one',
      'deep/er/b.txt': 'two',
      nothing: '',
      'empty/inner': '/',
      'ünï/名前': 'three',
    }
    const { a, b, objects, stored } = await team(tree)
    expect(b.tree()).toEqual(tree)
    expect(Object.keys(await objects()).sort()).toEqual(Object.keys(tree).sort())
    expect(await stored('deep/er/b.txt')).toBe('two')
    expect(await a.once()).toMatchObject({ state: 'up to date', uploaded: 0, downloaded: 0 })
    expect(await b.once()).toMatchObject({ state: 'up to date', uploaded: 0, downloaded: 0 })
    expect(new Set([...a.calls, ...b.calls])).toEqual(new Set(['changes']))
  })

  test('a folder has an object only while it is empty, and outlives its last file', async () => {
    const { a, objects, settle } = await team({ keep: 'x', box: '/' })
    a.write({ 'box/thing': 'y' })
    expect(await settle()).toEqual({ keep: 'x', 'box/thing': 'y' })
    expect(Object.keys(await objects())).toEqual(['box/thing', 'keep'])
    a.remove('box/thing')
    expect(await settle()).toEqual({ keep: 'x', box: '/' })
    a.remove('box')
    expect(await settle()).toEqual({ keep: 'x' })
  })

  test.runIf(isPosix)(
    'times, the executable bit and links; a replaced file keeps its permissions',
    async () => {
      const { a, b, settle } = await team({ script: 'old', private: 'old', link: '-> ../../nowhere' })
      const { ino } = b.stat('script')
      fs.chmodSync(b.path('private'), 0o600)
      fs.chmodSync(a.path('script'), 0o755)
      fs.utimesSync(a.path('script'), 0, '-86400')
      a.remove('link')
      a.write({ private: 'new', link: '-> script' })
      fs.utimesSync(a.path('private'), 0, 1_000_000_000.25)
      expect(await settle()).toEqual({ script: 'old', private: 'new', link: '-> script' })
      expect(b.stat('script')).toMatchObject({ ino, mode: 0o100755 })
      expect(b.stat('script').mtimeMs).toBeCloseTo(-86_400_000, 1)
      expect(b.stat('private').mode).toBe(0o100600)
      expect(b.stat('private').mtimeMs).toBeCloseTo(1_000_000_000_250, 1)
    },
  )

  test('put, patch, mv, restore and rm show in the folder', async () => {
    const { a, store, name, objects } = await team({ synced: 'hello' })
    await store.put(name('sub/put'), 'from put')
    await store.put(`${a.prefix}x/other`, 'outside the prefix')
    await store.patch(name('synced'), 'J', { offset: 0 })
    await a.once()
    expect(a.tree()).toEqual({ synced: 'Jello', 'sub/put': 'from put' })
    await store.move(name('sub/put'), name('moved'))
    await store.restore(name('synced'))
    expect(await a.once()).toMatchObject({ renamed: 1, downloaded: 1, uploaded: 0 })
    expect(a.tree()).toEqual({ synced: 'hello', moved: 'from put' })
    await store.remove(name('moved'))
    await a.once()
    expect(a.tree()).toEqual({ synced: 'hello' })
    expect(await objects()).toEqual({ synced: 3 })
  })

  test('a rename whose new name shows first is still a rename', async () => {
    const { a, b } = await team({ old: 'content' })
    const { ino } = b.stat('old')
    a.rename('old', 'new')
    await a.once()
    b.hooks.changes = async (real) => {
      const page = await real()
      return { ...page, entries: page.entries.filter(({ object }) => object) }
    }
    await b.once()
    expect([b.tree(), b.stat('new').ino]).toEqual([{ new: 'content' }, ino])
  })

  test('only changed stripes, and no content for a rename, a copy-and-delete or a late joiner', async () => {
    const content = randomBytes(6 * MIB)
    const { a, b, settle, members } = await team({ 'dir/big': content, 'dir/sub/small': 's' })
    const traffic = async () => {
      const counts = await Promise.all(members.map(({ name }) => world.mesh.store(name).status()))
      return counts.reduce((sum, { traffic }) => sum + traffic.bytesSent + traffic.bytesReceived, 0)
    }
    const costOf = async (change, path) => {
      const before = await traffic()
      await change()
      await a.once()
      await b.once()
      expect(b.read(path).equals(content)).toBe(true)
      return (await traffic()) - before
    }
    content.write('edit', 3 * MIB)
    expect(await costOf(() => a.write({ 'dir/big': content }), 'dir/big')).toBeLessThan(MIB)
    const { ino } = b.stat('dir/big')
    expect(await costOf(() => a.rename('dir', 'renamed'), 'renamed/big')).toBeLessThan(MIB / 4)
    const copy = () => [a.write({ copy: content }), a.remove('renamed/big')]
    expect(await costOf(copy, 'copy')).toBeLessThan(MIB / 4)
    expect(b.stat('copy').ino).toBe(ino)
    content.write('moved and edited', MIB)
    const both = () => [a.rename('copy', 'both'), a.write({ both: content })]
    expect(await costOf(both, 'both')).toBeLessThan(MIB)
    const forget = () => [fs.rmSync(join(b.home.root, 'sync'), { recursive: true }), b.restart()][1]
    expect(await costOf(forget, 'both')).toBeLessThan(MIB / 4)
    expect(Object.keys(await settle()).sort()).toEqual(['both', 'renamed/sub/small'])
  })
})

describe('an edit of a large file', () => {
  const write = (laptop, text, offset) => {
    const descriptor = fs.openSync(laptop.path('big'), 'r+')
    fs.writeSync(descriptor, text, offset)
    fs.closeSync(descriptor)
  }

  test('goes as a patch of what changed, whatever its shape, and to a member that missed a version', async () => {
    const { a, b, store, name } = await team({ big: randomBytes(10 * MIB + 5) })
    const spans = []
    b.hooks.get = (get, _, { offset, length }) => [spans.push([offset, length]), get()][1]
    const expectAlike = async () => {
      await a.once()
      await b.once()
      const stored = await (
        await store.get(name('big'), { reuse: async (offset) => a.read('big').subarray(offset) })
      ).bytes()
      expect([b.read('big').equals(a.read('big')), a.read('big').equals(stored)]).toEqual([true, true])
    }
    for (const edit of [
      () => write(a, 'across two blocks', 5 * MIB - 3),
      () => write(a, 'longer', 10 * MIB + 3),
      () => [write(a, 'first', 0), write(a, 'and later', MIB)],
      () => fs.truncateSync(a.path('big'), 5 * MIB),
      () => [write(a, 'missed', 0), a.once().then(() => write(a, 'seen', MIB))][1],
      () =>
        [write(a, 'ours', 0), a.once().then(() => store.patch(name('big'), 'theirs', { offset: MIB }))][1],
    ]) {
      await edit()
      await expectAlike()
    }
    const [block, all] = [64 * 1024, [undefined, undefined]]
    expect(spans).toEqual([[5 * MIB - block, 2 * block], [10 * MIB, 9], [0, MIB + block], all, all, all])
    expect(a.calls.filter((call) => call === 'put')).toHaveLength(1)
  })
})

test('files that the peers refuse do not keep the others from going up', async () => {
  const { a, objects } = await team()
  const refused = Array.from({ length: 2 * STEPS_IN_FLIGHT }, (_, index) => [`large${index}`, ''])
  a.write({ ...Object.fromEntries(refused), 'sub/small': 'x' })
  a.hooks.put = (put, name) =>
    name.includes('large') ? Promise.reject(new TooFewPeersError('no room', [])) : put()
  await expect(a.once()).rejects.toThrow('no room')
  expect(await objects()).toEqual({ 'sub/small': 1 })
})

describe('conflicts', () => {
  test('the first to reach the store wins whatever the clocks say, and the copy names the loser', async () => {
    const { a, b, settle } = await team({ 'plan.txt': 'base' })
    a.write({ 'plan.txt': 'by a' })
    b.write({ 'plan.txt': 'by b' })
    fs.utimesSync(a.path('plan.txt'), 1000, 1000)
    const copy = 'plan.conflict-peer2-v2.txt'
    expect(await settle()).toEqual({ 'plan.txt': 'by a', [copy]: 'by b' })
    expect(await a.once()).toMatchObject({ state: 'up to date', conflicts: [copy] })
    a.remove(copy)
    expect(await settle()).toEqual({ 'plan.txt': 'by a' })
    expect(await b.once()).toMatchObject({ conflicts: [], conflictCount: 0 })
  })

  test('a write that lands between the plan and the upload or deletion is not overwritten', async () => {
    const { a, store, name, settle } = await team({ edited: 'base', deleted: 'base' })
    a.write({ edited: 'by a' })
    a.remove('deleted')
    a.next('put', (put) => store.put(name('edited'), 'rival').then(() => put()))
    a.next('remove', (remove) => store.put(name('deleted'), 'rival').then(() => remove()))
    expect(await settle()).toEqual({ edited: 'rival', 'edited.conflict-peer1-v2': 'by a', deleted: 'rival' })
  })

  test('identical contents are none, and nor is a touch', async () => {
    const { a, b, settle } = await team({
      same: 'base',
      touchedByA: 'base',
      touchedByB: 'base',
      gone: 'base',
    })
    a.write({ same: 'both', new: 'both', touchedByA: 'base', touchedByB: 'by a' })
    b.write({ same: 'both', new: 'both', touchedByA: 'by b', touchedByB: 'base', gone: 'base' })
    a.remove('gone')
    expect(await settle()).toEqual({ same: 'both', new: 'both', touchedByA: 'by b', touchedByB: 'by a' })
  })

  test('a touch does not beat a deletion that reaches the store after it', async () => {
    const { a, b, settle } = await team({ keep: 'k', gone: 'base' })
    fs.utimesSync(a.path('gone'), 1000, 1000)
    b.remove('gone')
    expect(await settle()).toEqual({ keep: 'k' })
  })

  test('an edit beats a deletion, in either order', async () => {
    const { a, b, settle } = await team({ x: 'base', y: 'base' })
    a.remove('x')
    a.write({ y: 'by a' })
    b.remove('y')
    b.write({ x: 'by b' })
    expect(await settle()).toEqual({ x: 'by b', y: 'by a' })
  })

  test('the copy of a file with the longest name still fits', async () => {
    const long = `${'é'.repeat(125)}.txt`
    const { a, b, settle } = await team()
    a.write({ [long]: 'by a' })
    b.write({ [long]: 'by b' })
    expect(Object.values(await settle()).sort()).toEqual(['by a', 'by b'])
  })
})

describe.each(['a', 'b'])('changes to a folder and to what is inside it cross, %s first', (first) => {
  async function cross(change, inside) {
    const { a, b, settle } = await team({ keep: 'k', 'dir/old': 'old', 'dir/edited': 'base' })
    const [outer, inner] = first === 'a' ? [a, b] : [b, a]
    change(outer)
    inner.write(inside)
    const { keep: _, ...tree } = await settle()
    return tree
  }
  const work = { 'dir/edited': 'edit', 'dir/sub/new': 'new' }

  test('it is deleted', async () => {
    expect(await cross((outer) => outer.remove('dir'), work)).toEqual(work)
  })

  test('it is renamed', async () => {
    const tree = await cross((outer) => outer.rename('dir', 'moved'), work)
    expect(tree).toEqual({ ...work, 'moved/old': 'old', 'moved/edited': 'base' })
  })

  test('a file takes its place', async () => {
    const { a, b, settle } = await team({ keep: 'k', 'dir/old': 'old', 'dir/edited': 'base' })
    const [outer, inner] = first === 'a' ? [a, b] : [b, a]
    outer.remove('dir')
    outer.write({ dir: 'file' })
    inner.write(work)
    for (const member of [a, b])
      await member.once().then(({ state }) => state === 'paused' && member.resume('delete'))
    const { keep: _, ...tree } = await settle()
    expect(tree).toEqual({ ...work, [`dir.conflict-${outer.name}-v${first === 'a' ? 1 : 0}`]: 'file' })
  })
})

describe('leaving things out', () => {
  test('litter stays where it is, and does not keep a deleted folder in the store', async () => {
    const { a, b, objects } = await team({ keep: 'k', 'seen/f': 'f', 'open/f': 'f' })
    b.write({ 'seen/.DS_Store': 'x', 'open/.f.swp': 'unsaved', 'keep~': 'x', '~$keep': 'x', '#keep#': 'x' })
    a.remove('seen', 'open')
    await a.once()
    expect(await b.once()).toMatchObject({ state: 'up to date' })
    expect(fs.existsSync(b.path('seen'))).toBe(false)
    expect(b.tree()).toMatchObject({ 'open/.f.swp': 'unsaved' })
    await b.once()
    expect(await objects()).toEqual({ keep: 1 })
  })

  test.each([
    [
      '.rwmeshignore',
      (b) => [b.write({ '.rwmeshignore': '/big/\n' }), b.once()][1],
      (b) => b.remove('.rwmeshignore'),
    ],
    ['--exclude', (b) => b.once({ exclude: ['big/'] }), (b) => b.once({ exclude: [] })],
  ])('%s deletes nothing for others, neither now nor when it ends', async (_, leaveOut, takeIn) => {
    const tree = { keep: 'k', 'big/1': 'one', 'big/2': 'two', 'big/gone': 'x' }
    const { a, b, objects, settle } = await team(tree)
    await leaveOut(b)
    b.remove('big/1')
    b.write({ 'big/mine': 'mine' })
    a.remove('big/gone')
    a.write({ 'big/3': 'three' })
    await a.once()
    expect(await b.once()).toMatchObject({ state: 'up to date', downloaded: 0, deletedHere: 0 })
    expect(Object.keys(await objects())).toEqual(['big/1', 'big/2', 'big/3', 'keep'])
    await takeIn(b)
    expect(await settle()).toEqual({
      keep: 'k',
      'big/1': 'one',
      'big/2': 'two',
      'big/3': 'three',
      'big/mine': 'mine',
    })
  })

  test('an ignore file that cannot be read pauses the folder, so that nothing private goes up', async () => {
    const { a, objects } = await team()
    a.write({ '.rwmeshignore': Buffer.from('# mine\nprivé\n', 'latin1'), privé: 'secret', open: 'x' })
    expect(await a.once()).toMatchObject({
      state: 'paused',
      reason: expect.stringMatching(/line 2 .* UTF-8/),
    })
    expect(await objects()).toEqual({})
    a.write({ '.rwmeshignore': Buffer.from('\ufeff# mine\r\nprivé\r\n', 'utf16le') })
    await a.once()
    expect(await objects()).toEqual({ open: 1 })
  })
})

test('seeded random edits on real disks converge, and keep all that no user destroyed', async () => {
  for (let seed = 0; seed < Number(process.env.RWMESH_SYNC_SEEDS ?? 400) / 200; seed++) {
    const random = new Chance(seed)
    const { members, settle } = await team({ keep: 'k' }, ['peer1', 'peer2', 'client'])
    const kept = new Set()
    const randomPath = () =>
      Array.from({ length: 1 + random.below(3) }, () => random.pick(['a', 'b', 'c'])).join('/')
    for (let turn = 0; turn < 60; turn++) {
      const member = random.pick(members)
      const [path, from] = [randomPath(), randomPath()]
      const before = Object.values(member.tree())
      const act = random.pick([
        () => member.write({ [path]: `text ${turn}` }),
        () => member.write({ [path]: `text ${turn}` }),
        () => member.write({ [path]: '/' }),
        () => member.remove(path),
        () => member.rename(from, path),
      ])
      // Many of these are impossible, as they would be for a user.
      await (async () => act())().catch(() => {})
      const after = Object.values(member.tree())
      for (const content of before) if (!after.includes(content)) kept.delete(content)
      if (after.includes(`text ${turn}`)) kept.add(`text ${turn}`)
      if (random.oneIn(6)) await Promise.all(members.filter(() => random.oneIn(2)).map((each) => each.once()))
    }
    for (const member of members) await member.once()
    expect(Object.values(await settle()), `seed ${seed}`).toEqual(expect.arrayContaining([...kept]))
    for (const member of members)
      expect(await member.once(), `seed ${seed}`).toMatchObject({ state: 'up to date' })
  }
})
