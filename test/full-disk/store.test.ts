import { randomBytes } from 'node:crypto'
import { cpSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { checkLmdb } from '../../node/disk/lmdb-check.ts'
import { logFilesOf } from '../../node/disk/row-log.ts'
import { createNode } from '../../node/index.ts'
import { forEachAndDrain } from '../../protocol/support/waiting.ts'
import { foundedForTest } from '../store/founded.ts'
import { collect, expectContent } from '../store/support.ts'
import { DISK_MIB, fill, MIB, mountDisks, obstacle } from './disks.ts'

const PEERS = ['ann', 'bob', 'carol']
const ALL_THREE = { k: 2, r: 2, w: 3, n: 3 }
const ANY_TWO = { k: 1, r: 2, w: 2, n: 3 }
const WIDTH = 32
const soon = (check) => vi.waitFor(check, { timeout: 60_000, interval: 200 })

/** Three peers and a client, each on a small disk. */
async function team(code, options?) {
  const names = [...PEERS, 'client']
  const root = await mountDisks(names, options)
  const roles = { ann: 'member', bob: 'member', carol: 'member', client: 'client' }
  const { nodes, initOf, stop, logged } = await foundedForTest(code, roles)
  const directoryOf = (name) => join(root, name, 'store')
  const start = async (...starting) => {
    for (const name of starting)
      nodes[name] = await createNode({ ...initOf(name), directory: directoryOf(name) })
  }
  await start(...names)
  const contents = new Map()
  const store = () => nodes.client.store
  const put = async (name, size) => {
    const bytes = randomBytes(size)
    await store().put(name, bytes)
    contents.set(name, bytes)
  }
  let count = 0
  return {
    store,
    put,
    start,
    stop,
    directoryOf,
    contents,
    fill: (names, what?) => names.map((name) => fill(join(root, name), what)),
    /** A log that is saved after the disk was filled gives its space back, which may be more than the margin. */
    untilSaved: () =>
      soon(() =>
        expect(names.flatMap((name) => logFilesOf(join(directoryOf(name), 'rows.mdb')))).toEqual([]),
      ),
    /** Returns the error of the first put that fails when it is the only one. */
    async putUntilFull(size) {
      const putAll = async () => {
        for (;;) await put(`fill/${count++}`, size)
      }
      const width = size < MIB / 16 ? WIDTH : 1
      const ends = await Promise.all(Array.from({ length: width }, () => putAll().catch((error) => error)))
      for (const error of ends) expect(String(error)).toMatch(/^TooFewPeersError.*its disk is full/)
      return putAll().catch((error) => error)
    },
    remove: (names) =>
      forEachAndDrain(names, WIDTH, async (name) => {
        await store().remove(name)
        contents.delete(name)
      }),
    async fullMembers(asker = 'client') {
      const { peers, clients } = await nodes[asker].store.status()
      return [...peers, ...clients].filter(({ full }) => full).map(({ name }) => name)
    },
    async expectNothingLost() {
      const listed = await collect(store().list())
      expect(listed.map(({ name }) => name).sort()).toEqual([...contents.keys()].sort())
      await forEachAndDrain(contents, WIDTH, ([name, bytes]) => expectContent(store(), name, bytes))
      expect(logged.join('\n')).not.toMatch(/I\/O error|EIO|rebuilt/)
    },
    async restart() {
      await stop(...names)
      for (const name of names)
        expect(await checkLmdb(join(directoryOf(name), 'rows.mdb'), { isDoubtful: false })).toEqual({
          state: 'whole',
        })
      await start(...names)
    },
  }
}

describe.skipIf(obstacle)(obstacle ?? 'on small disks', () => {
  test('filled by small puts, the store reads and deletes, and a part deleted makes room', async () => {
    const { putUntilFull, fullMembers, expectNothingLost, remove, contents, put, restart } = await team(
      ALL_THREE,
      { mib: DISK_MIB / 2 },
    )
    // What the refused puts had staged is freed a little later, and may leave room for one more.
    await soon(async () => {
      const error = await putUntilFull(1000)
      expect(error.message).toMatch(/(ann|bob|carol): its disk is full/)
      expect(await fullMembers()).toEqual(expect.arrayContaining(error.away))
    })
    await expectNothingLost()

    await remove([...contents.keys()].filter((_, index) => index % 5 === 0))
    await restart()
    expect(await fullMembers()).toEqual([])
    await put('again', 1000)

    const before = contents.size
    await remove([...contents.keys()])
    await forEachAndDrain(Array(before >> 2).keys(), WIDTH, (index) => put(`new/${index}`, 1000))
    await expectNothingLost()
  }, 900_000)

  test('filled by large puts, a peer gives up its oldest history, and no more than it must', async () => {
    const { putUntilFull, fullMembers, expectNothingLost, remove, contents, put, store } =
      await team(ALL_THREE)
    // About half a symbol of room is left over, so a few pages more or less change nothing.
    const size = 2 * Math.round(0.115 * DISK_MIB * MIB)
    expect((await putUntilFull(size)).message).toMatch(/(ann|bob|carol): its disk is full/)
    await soon(async () => expect(await fullMembers('ann')).not.toEqual([]))

    const [first, second, third] = [...contents]
    await remove([first[0]])
    await soon(async () => expect(await fullMembers()).toEqual([]))
    await put('new/1', size / 2)
    await remove([second[0]])
    await put('new/2', size / 2)
    await remove([third[0]])
    await put('new/3', size)
    await expect(store().get(second[0], { version: 1 })).rejects.toMatchObject({ name: 'NotFoundError' })
    await expectContent(store(), third[0], third[1], { version: 1 })
    await expectNothingLost()
  })

  test('a put that could never fit costs no history, and one that needs the history gets it', async () => {
    const root = await mountDisks(['ann'], { mib: 150 })
    const { nodes, initOf } = await foundedForTest({ k: 1, r: 1, w: 1, n: 1 }, { ann: 'member' })
    nodes.ann = await createNode({ ...initOf('ann'), directory: join(root, 'ann', 'store') })
    const { store } = nodes.ann
    await store.put('old', Buffer.alloc(40 * MIB, 1))
    await store.remove('old')
    await expect(store.put('video', Buffer.alloc(160 * MIB))).rejects.toThrow('ann: its disk is full')
    expect((await store.history('old')).map(({ kind }) => kind)).toEqual(['deleted', 'content'])
    await store.put('video', Buffer.alloc(120 * MIB))
    expect((await store.history('old')).map(({ kind }) => kind)).toEqual(['deleted'])
  })

  test('a cut that is too large for a disk which is not full costs no history', async () => {
    const root = await mountDisks(['ann'], { mib: 190 })
    const { nodes, initOf } = await foundedForTest({ k: 1, r: 1, w: 1, n: 1 }, { ann: 'member' })
    nodes.ann = await createNode({ ...initOf('ann'), directory: join(root, 'ann', 'store') })
    const { store } = nodes.ann
    await store.put('large', Buffer.alloc(92 * MIB, 1))
    for (const text of ['one', 'two', 'three']) await store.put('small', Buffer.from(text))
    await expect(store.put('large', Buffer.from('cut'))).rejects.toThrow(/its disk is full/)
    expect(await store.history('small')).toHaveLength(3)
    await expectContent(store, 'small', Buffer.from('one'), { version: 1 })
  })

  test.each(['bytes', 'inodes'])('another program takes all %s under the running nodes', async (what) => {
    const { fill, put, fullMembers, expectNothingLost, remove, contents, restart, untilSaved } =
      await team(ALL_THREE)
    await forEachAndDrain(Array(300).keys(), WIDTH, (index) => put(`small/${index}`, 3000))
    await put('large', MIB)
    const everyone = [...PEERS, 'client']
    await untilSaved()
    const frees = fill(everyone, what)
    expect(await fullMembers()).toEqual(everyone)
    for (const size of [1, MIB]) await expect(put('more', size)).rejects.toThrow(/ann: its disk is full/)
    await expectNothingLost()

    fill(everyone, what)
    await restart()
    const small = [...contents.keys()].filter((name) => name !== 'large')
    while (small.length > 0) {
      fill(everyone, what)
      await remove(small.splice(0, 100))
    }
    await expectNothingLost()
    for (const free of frees) free()
    expect(await fullMembers()).toEqual([])
    await put('more', MIB)
  })

  test('one full peer costs the others no write and no history, and still deletes', async () => {
    const { fill, put, fullMembers, expectNothingLost, remove, contents, store, stop, start, untilSaved } =
      await team(ANY_TWO)
    await put('kept', 200_000)
    await put('deleted', 200_000)
    const deleted = contents.get('deleted')
    await untilSaved()
    fill(['ann'])
    await remove(['deleted'])
    fill(['ann'])
    expect(await fullMembers('bob')).toEqual(['ann'])
    await forEachAndDrain(Array(1200).keys(), WIDTH, (index) => put(`small/${index}`, 10))
    await expectContent(store(), 'deleted', deleted, { version: 1 })

    await stop('carol')
    await expect(put('more', 10)).rejects.toThrow(/ann: its disk is full/)
    // Even promises about new names would now take room that deletions need. A page or two may have come free since.
    let refusal = ''
    for (let index = 0; index < 400 && !refusal.includes('full'); index++)
      refusal = await remove([`never used/${index}`]).catch(String)
    expect(refusal).toMatch(/ann: its disk is full/)
    await remove(['kept'])
    await start('carol')
    await soon(expectNothingLost)
  })

  test('a peer that was killed with a long log starts on a disk that has filled since', async () => {
    const { fill, put, expectNothingLost, remove, contents, stop, start, directoryOf } = await team(
      ALL_THREE,
      { mib: 10 * DISK_MIB },
    )
    const directory = directoryOf('ann')
    const image = join(directory, '../../image')
    await forEachAndDrain(Array(200).keys(), WIDTH, (index) => put(`old/${index}`, 2000))
    const logBytes = () => logFilesOf(join(directory, 'rows.mdb')).map((file) => statSync(file).size)
    await soon(() => expect(logBytes()).toEqual([]))
    // A save may come at any moment, so this goes on until one is seen to be outstanding.
    for (let round = 0; logBytes().length !== 1; round++)
      await forEachAndDrain(Array(WIDTH).keys(), WIDTH, (index) => put(`new/${round}/${index}`, 2000))
    cpSync(directory, image, { recursive: true })
    await stop('ann')
    rmSync(directory, { recursive: true })
    cpSync(image, directory, { recursive: true })
    // LMDB maps this file, so making it anew on a full disk could end the process.
    rmSync(join(directory, 'rows.mdb-lock'))
    expect(logBytes()).not.toEqual([])

    fill(['ann'])
    await start('ann')
    await soon(expectNothingLost)
    await remove([...contents.keys()])
    await expectNothingLost()
  })
})
