import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { basename, join } from 'node:path'
import { afterEach, describe, expect, test, vi } from 'vitest'
import * as runtime from '../../node/sync/runtime.ts'
import { OutcomeUnknownError } from '../../protocol/errors.ts'
import { crashPoint, dieAfter, eventually, exfat, isLinux, isPosix, treeOf, useTeams } from './support.ts'

const world = useTeams()
const { team } = world
const MIB = 1024 * 1024

/** Called in place of the exchange of a download and the file that it replaces. */
const exchange = vi.hoisted(() => ({ hook: undefined }))
vi.mock('fs-native-extensions', async (importOriginal) => {
  const { tryLock, swapSync } = await importOriginal()
  return {
    tryLock,
    swapSync: (...paths) => (exchange.hook ?? ((swap) => swap()))(() => swapSync(...paths)),
  }
})

/** Gets between sync and one function of node:fs, for what no real disk does on demand. */
function intercept(name, replacement) {
  const real = fs[name]
  vi.spyOn(fs, name).mockImplementation((...args) => replacement(() => real(...args), ...args))
  syncBuiltinESMExports()
}

function endInterception() {
  exchange.hook = undefined
  vi.restoreAllMocks()
  syncBuiltinESMExports()
}

afterEach(endInterception)

function fail(code, message) {
  throw Object.assign(new Error(message), { code })
}

/** Runs `act` once the next download has given its first chunk. */
function duringDownload(laptop, act) {
  laptop.next('get', async (get) => {
    const download = await get()
    async function* chunks() {
      let isFirst = true
      for await (const chunk of download) {
        yield chunk
        if (isFirst) await act()
        isFirst = false
      }
    }
    return { ...download, [Symbol.asyncIterator]: chunks }
  })
}

const paused = (reason) => ({ state: 'paused', reason: expect.stringMatching(reason) })

describe('a folder that is suddenly empty', () => {
  const tree = { one: '1', 'sub/two': '2', '.hidden': '3' }
  const versions = { one: 1, 'sub/two': 1, '.hidden': 1 }

  test('pauses while it is unmounted or missing, writes nothing there, and goes on when it is back', async () => {
    const { a, b, objects, settle } = await team(tree)
    b.write({ news: 'n' })
    await b.once()
    fs.renameSync(a.directory, `${a.directory}-away`)
    expect(await a.once()).toMatchObject(paused(/is missing.*mount it.*--restore.*--delete/))
    fs.mkdirSync(a.directory)
    expect(await a.once()).toMatchObject(paused(/has lost its .rwmesh/))
    expect(fs.readdirSync(a.directory)).toEqual([])
    expect(await objects()).toEqual({ ...versions, news: 1 })
    fs.rmdirSync(a.directory)
    fs.renameSync(`${a.directory}-away`, a.directory)
    expect(await settle()).toEqual({ ...tree, news: 'n' })
  })

  test.each([
    ['restore', 'rm -r *', ['one', 'sub'], { ...tree, new: 'n' }],
    ['delete', 'rm -r *', ['one', 'sub'], { '.hidden': '3', new: 'n' }],
    ['restore', 'losing all', ['one', 'sub', '.hidden', '.rwmesh'], { ...tree, new: 'n' }],
    ['delete', 'losing all', ['one', 'sub', '.hidden', '.rwmesh'], { new: 'n' }],
  ])('--%s ends the pause after %s; a new file does not', async (choice, _, lost, expected) => {
    const { a, objects, settle } = await team(tree)
    a.remove(...lost)
    expect(await a.once()).toMatchObject(paused(/Nothing was deleted/))
    a.write({ new: 'n' })
    expect(await a.once()).toMatchObject({ state: 'paused' })
    expect(await objects()).toEqual(versions)
    expect(await a.resume(choice)).toMatchObject({ state: 'up to date' })
    expect(await settle()).toEqual(expected)
  })

  test('is not taken for a full one because of a download, or of one stray file', async () => {
    const many = Object.fromEntries(Array.from({ length: 12 }, (_, index) => [`file${index}`, 'text']))
    const { a, b, objects } = await team(many)
    b.write({ file0: 'edit' })
    await b.once()
    a.remove(...Object.keys(many))
    a.write({ stray: 'x' })
    expect(await a.once()).toMatchObject({ ...paused(/emptied/), downloaded: 0 })
    expect(Object.keys(await objects())).toHaveLength(12)
  })

  test('is not filled by a download that was under way', async () => {
    const { a, b, objects } = await team(tree)
    b.write({ news: 'n' })
    await b.once()
    duringDownload(a, () => a.remove('one', 'sub'))
    await a.once()
    expect(await a.once()).toMatchObject(paused(/emptied/))
    expect(await objects()).toEqual({ ...versions, news: 1 })
  })

  test('a crash during --restore does not turn it into --delete', async () => {
    const { a, settle } = await team(tree)
    a.remove('one', 'sub', '.rwmesh')
    let reboot
    intercept('writeFileSync', (write, path) => {
      write()
      if (String(path).endsWith('mark')) reboot ??= crashPoint(a)
    })
    a.write({ new: 'n' })
    await a.resume('restore')
    endInterception()
    a.remove('one', 'sub')
    await reboot()
    expect(await settle()).toEqual({ ...tree, new: 'n' })
  })

  test('what cannot be read is not taken for deleted, nor for new when it can be again', async () => {
    const { a, b, objects, settle } = await team({ ...tree, 'sub/gone': 'x' })
    b.remove('sub/gone')
    await b.once()
    let locked = a.directory
    intercept('readdirSync', (read, path) => (path === locked ? fail('EACCES', 'permission denied') : read()))
    expect(await a.once()).toMatchObject(paused(/cannot be read: permission denied/))
    locked = a.path('sub')
    const skipped = [{ path: 'sub', reason: 'it cannot be read: permission denied' }]
    expect(await a.once()).toMatchObject({ state: 'incomplete', skipped })
    expect(await objects()).toEqual(versions)
    endInterception()
    expect(await settle()).toEqual(tree)
  })

  test('a disk that is mounted over a sub-folder deletes nothing', async () => {
    const { a, objects } = await team(tree)
    a.remove('sub/two')
    intercept('lstatSync', (lstat, path) =>
      path === a.path('sub') ? Object.assign(lstat(), { dev: -1 }) : lstat(),
    )
    expect((await a.once()).skipped).toEqual([{ path: 'sub', reason: expect.stringMatching(/another disk/) }])
    expect(await objects()).toEqual(versions)
  })

  test('a folder that goes away between the scan and a deletion deletes nothing', async () => {
    const { a, objects } = await team(tree)
    a.next('changes', (changes) => {
      a.remove('one', '.rwmesh')
      return changes()
    })
    a.remove('sub')
    expect(await a.once()).toMatchObject({ state: 'paused' })
    expect(await objects()).toEqual(versions)
  })
})

describe('a file that changes under way', () => {
  test('during its upload never goes up as a mix', async () => {
    const { a, store, name, stored } = await team()
    a.write({ file: 'a'.repeat(3 * MIB) })
    a.next('put', (put, object, open, options) => {
      async function* meddled() {
        for await (const chunk of open()) {
          yield chunk
          fs.writeFileSync(a.path('file'), 'b'.repeat(3 * MIB), { flag: 'r+' })
        }
      }
      return put(object, meddled, options)
    })
    expect(await a.once()).toMatchObject({ state: 'up to date' })
    expect(await store.history(name('file'))).toHaveLength(1)
    expect((await stored('file')).replaceAll('b', '').length).toBe(0)
  })

  async function race(arrange) {
    const { a, b, settle } = await team({ doc: 'base' })
    a.write({ doc: 'by a' })
    await a.once()
    arrange(b)
    await b.once()
    endInterception()
    expect(await settle()).toEqual({ doc: 'by a', 'doc.conflict-peer2-v2': 'by b' })
    expect(b.drafts()).toEqual([])
  }

  test('during a download is kept', () => race((b) => duringDownload(b, () => b.write({ doc: 'by b' }))))

  describe.runIf(isPosix)('after the last check, before the final rename, is kept', () => {
    test.each([
      ['written in place', (b) => b.write({ doc: 'by b' })],
      ['saved by rename', (b) => [b.write({ 'doc~': 'by b' }), b.rename('doc~', 'doc')]],
    ])('%s', (_, save) =>
      race((b) => {
        exchange.hook = (swap) => [save(b), swap()]
      }),
    )

    test('on a disk that cannot exchange files', () =>
      race((b) => {
        exchange.hook = () => [b.write({ doc: 'by b' }), fail('EINVAL', 'invalid argument')]
      }))

    test('written just after it, by a program that had the file open', () =>
      race((b) => {
        const descriptor = fs.openSync(b.path('doc'), 'r+')
        exchange.hook = (swap) => [swap(), fs.writeSync(descriptor, 'by b'), fs.closeSync(descriptor)]
      }))
  })

  test('one that is created at the last instant is not replaced', async () => {
    const { a, b, settle } = await team()
    a.write({ doc: 'by a' })
    await a.once()
    intercept('linkSync', (link) => [b.write({ doc: 'by b' }), endInterception(), link()])
    await b.once()
    expect(await settle()).toEqual({ doc: 'by a', 'doc.conflict-peer2-v1': 'by b' })
  })

  test.runIf(isPosix)(
    'an edit that cannot be given back is reported, and is given back when it can be',
    async () => {
      const { a, b, settle } = await team({ doc: 'base' })
      a.write({ doc: 'by a' })
      await a.once()
      exchange.hook = (swap) => [b.write({ doc: 'by b' }), swap()]
      for (const name of ['linkSync', 'renameSync']) intercept(name, () => fail('ENOSPC', 'no space'))
      const skipped = [{ reason: expect.stringMatching(/may hold an edit of "doc"/) }]
      expect(await b.once()).toMatchObject({ state: 'incomplete', skipped })
      endInterception()
      expect(await settle()).toEqual({ doc: 'by a', 'doc.conflict-peer2-v2': 'by b' })
    },
  )

  test('one that is edited at the instant of its deletion comes back', async () => {
    const { a, b, settle } = await team({ doc: 'base' })
    a.remove('doc')
    await a.once()
    intercept('renameSync', (rename) => [b.write({ doc: 'by b' }), endInterception(), rename()])
    await b.once()
    expect(await settle()).toEqual({ doc: 'by b' })
  })
})

describe('a full disk or a power cut', () => {
  test('a download that does not fit leaves the old file, sends nothing, and comes when there is room', async () => {
    const { a, b, objects, settle } = await team({ doc: 'base' })
    a.write({ doc: 'a longer text', new: 'another long text' })
    await a.once()
    intercept('writevSync', (write, file, [bytes]) => {
      if (!String(bytes).includes('text')) return write()
      fs.writeSync(file, bytes, 0, 3)
      fail('ENOSPC', 'no space left on device')
    })
    const skipped = ['doc', 'new'].map((path) => ({ path, reason: 'no space left on device' }))
    expect(await b.once()).toMatchObject({ state: 'incomplete', skipped })
    expect([b.tree(), b.drafts()]).toEqual([{ doc: 'base' }, []])
    endInterception()
    expect(await settle()).toEqual({ doc: 'a longer text', new: 'another long text' })
    expect(await objects()).toEqual({ doc: 2, new: 1 })
  })

  test('half a download is never in the folder, and is cleared away after a restart', async () => {
    const { a, b, objects } = await team({ doc: 'base' })
    const content = randomBytes(MIB)
    a.write({ doc: content })
    await a.once()
    let draft
    duringDownload(b, () => {
      expect(b.tree()).toEqual({ doc: 'base' })
      ;[draft] = b.drafts()
    })
    await b.once()
    b.write({ [`.rwmesh/${draft}`]: content.subarray(0, 1000) })
    await b.once()
    expect(b.drafts()).toEqual([])
    expect(b.read('doc').equals(content)).toBe(true)
    expect(await objects()).toEqual({ doc: 2 })
  })

  test.runIf(isPosix).each(['before', 'after'])(
    'a cut %s the final rename sends nothing stale',
    async (when) => {
      const { a, b, objects, settle } = await team({ doc: 'base' })
      a.write({ doc: 'second' })
      await a.once()
      let reboot
      const frozen = `${b.directory}-at-crash`
      exchange.hook = (swap) => {
        if (when === 'after') swap()
        reboot = crashPoint(b)
        fs.cpSync(b.directory, frozen, { recursive: true })
        if (when === 'before') swap()
      }
      await b.once()
      endInterception()
      fs.rmSync(b.directory, { recursive: true })
      fs.renameSync(frozen, b.directory)
      await reboot()
      if (when === 'before') expect(await settle()).toEqual({ doc: 'second' })
      a.write({ doc: 'third' })
      expect(await settle()).toEqual({ doc: 'third' })
      expect([await objects(), b.drafts()]).toEqual([{ doc: 3 }, []])
    },
  )

  /** Makes a pass, with a crash point where a download has its name and the ledger does not say so. */
  async function dieAsItLands(laptop) {
    let reboot
    let left
    const land = (place) => {
      place()
      reboot = crashPoint(laptop)
      // The pass goes on, and must not clear away what the crash would have left.
      left = laptop.drafts().map((path) => [`.rwmesh/${path}`, laptop.read(`.rwmesh/${path}`)])
    }
    exchange.hook = land
    intercept('unlinkSync', land)
    await laptop.once()
    endInterception()
    await laptop.sync.stop()
    laptop.write(Object.fromEntries(left))
    return reboot
  }

  const saveByRename = (b, text) => [b.write({ 'doc.tmp': text }), b.rename('doc.tmp', 'doc')]
  test.runIf(isPosix).each([
    ['an update', 'edited', (b) => b.write({ doc: 'by b' }), { doc: 'by b' }],
    ['an update', 'taken back', (b) => b.write({ doc: 'base' }), { doc: 'base' }],
    ['an update', 'taken back by a rename', (b) => saveByRename(b, 'base'), { doc: 'base' }],
    ['an update', 'deleted', (b) => b.remove('doc'), {}],
    ['a new file', 'edited', (b) => b.write({ doc: 'by b' }), { doc: 'by b' }],
  ])('the node dies as %s lands, which is then %s', async (what, _, next, expected) => {
    const { a, b, settle } = await team(what === 'an update' ? { doc: 'base' } : {})
    a.write({ doc: 'second' })
    await a.once()
    const reboot = await dieAsItLands(b)
    next(b)
    await reboot()
    expect(await settle()).toEqual(expected)
    expect(b.drafts()).toEqual([])
  })

  test.runIf(isPosix)(
    'the node dies as an update lands, and the folder is emptied and restored',
    async () => {
      const others = { one: '1', two: '2' }
      const { a, b, settle } = await team({ doc: 'base', ...others })
      a.write({ doc: 'second' })
      await a.once()
      const reboot = await dieAsItLands(b)
      b.remove('doc', 'one', 'two')
      await reboot()
      await b.resume('restore')
      expect(await settle()).toEqual({ doc: 'second', ...others })
    },
  )

  test.runIf(isPosix)(
    'a draft that a power cut loses is not taken for a download that was undone',
    async () => {
      const { a, b, objects, settle } = await team({ doc: 'base' })
      a.write({ doc: 'second' })
      await a.once()
      let reboot
      intercept('renameSync', () => fail('EIO', 'the power is gone'))
      exchange.hook = () => {
        reboot ??= crashPoint(b)
        fail('EIO', 'the power is gone')
      }
      await b.once()
      endInterception()
      expect([b.tree(), b.drafts()]).toEqual([{ doc: 'base' }, []])
      await reboot()
      expect([await settle(), await objects()]).toEqual([{ doc: 'second' }, { doc: 2 }])
    },
  )

  test.each([
    ['it is edited again here', ({ a }) => a.write({ doc: 'third' }), { doc: 'third' }],
    ['another member edits it', ({ b }) => b.write({ doc: 'third' }), { doc: 'third' }],
    ['another member deletes it', ({ b }) => b.remove('doc'), {}],
  ])('an upload that took effect as the node died is no conflict when %s', async (_, next, expected) => {
    const { a, b, settle } = await team()
    a.write({ doc: 'second' })
    await (await dieAfter(a, 'put'))()
    await b.once()
    next({ a, b })
    await b.once()
    expect(await settle()).toEqual(expected)
  })

  test.each([
    ['a rename, and then a deletion', 'move', (a) => a.remove('new'), {}],
    ['a rename, and then an edit', 'move', (a) => a.write({ new: 'edit' }), { new: 'edit' }],
    ['a rename, and then one back', 'move', (a) => a.rename('new', 'old'), { old: 'text' }],
    ['a deletion, and then the file is put back', 'remove', (a) => a.write({ old: 'text' }), { old: 'text' }],
  ])('the node dies as the store takes %s', async (_, method, next, expected) => {
    const { a, settle } = await team({ old: 'text' })
    if (method === 'move') a.rename('old', 'new')
    else a.remove('old')
    const reboot = await dieAfter(a, method)
    next(a)
    await reboot()
    expect(await settle()).toEqual(expected)
  })

  test('an upload of unknown outcome is neither repeated nor lost', async () => {
    const { a, objects, settle } = await team()
    for (const [path, lands] of [
      ['landed', true],
      ['lost', false],
    ]) {
      a.write({ [path]: 'text' })
      a.next('put', async (put, _, open) => {
        if (lands) await put()
        else for await (const _ of open());
        throw new OutcomeUnknownError('the peers went away')
      })
      expect(await a.once()).toMatchObject({ state: 'up to date' })
    }
    expect(await settle()).toEqual({ landed: 'text', lost: 'text' })
    expect(await objects()).toEqual({ landed: 1, lost: 1 })
  })
})

describe('a change that the metadata does not show', () => {
  /** As in a folder so large that a pass's random sample misses the file. */
  const missSample = () => vi.spyOn(runtime, 'randomFraction').mockReturnValue(1e9)

  /** As on FAT, or behind a memory map: times and identity stand still. */
  function freezeMetadata(laptop, ...paths) {
    const frozen = paths.map(laptop.stat)
    const thaw = (stats) => frozen.find(({ ino }) => ino === stats?.ino) ?? stats
    for (const name of ['lstatSync', 'fstatSync']) intercept(name, (stat) => thaw(stat()))
  }

  /** A team whose files have been read when they were old enough for their times to be trusted. */
  async function aged(tree) {
    const members = await team(tree)
    await eventually(() => expect(Date.now() - members.b.stat('doc').ctimeMs).toBeGreaterThan(200))
    await members.b.once()
    return members
  }

  // On exFAT no time of change gives this away.
  test.skipIf(exfat)(
    'same size and same modification time, in place or by exchanging two files',
    async () => {
      const { a, b } = await team()
      const write = (tree) => {
        a.write(tree)
        for (const path of Object.keys(tree)) fs.utimesSync(a.path(path), 1000, 1000)
      }
      write({ doc: 'base', x: 'xxxx', y: 'yyyy' })
      await a.once()
      missSample()
      write({ doc: 'edit' })
      for (const [from, to] of ['xt', 'yx', 'ty']) a.rename(from, to)
      await a.once()
      await b.once()
      expect(b.tree()).toEqual({ doc: 'edit', x: 'yyyy', y: 'xxxx' })
    },
  )

  test('a write within the same tick of the clock as the sync', async () => {
    const { b, stored } = await team({ doc: 'base' })
    missSample()
    freezeMetadata(b, 'doc')
    b.write({ doc: 'edit' })
    await b.once()
    expect(await stored('doc')).toBe('edit')
  })

  // The times of exFAT are so coarse that sync still doubts the file, and finds the change sooner.
  test.skipIf(exfat).each(['--verify', 'the sample that each pass reads'])(
    '%s finds one that shows nowhere',
    async (how) => {
      const { b, stored } = await aged({ doc: 'base' })
      const random = missSample()
      freezeMetadata(b, 'doc')
      b.write({ doc: 'edit' })
      await b.once()
      expect(await stored('doc')).toBe('base')
      if (how !== '--verify') random.mockRestore()
      await b.once({ verify: how === '--verify' })
      expect(await stored('doc')).toBe('edit')
    },
  )

  test("another member's edit of a large file is not spliced into it", async () => {
    const { a, b } = await aged({ doc: Buffer.alloc(5 * MIB) })
    a.write({ doc: Buffer.alloc(5 * MIB).fill('a', 0, 10) })
    await a.once()
    missSample()
    freezeMetadata(b, 'doc')
    const unseen = Buffer.alloc(5 * MIB).fill('b', MIB, MIB + 10)
    b.write({ doc: unseen })
    await b.once()
    expect([b.read('doc').equals(a.read('doc')), b.read('doc.conflict-peer2-v2').equals(unseen)]).toEqual([
      true,
      true,
    ])
  })

  test('even one that nothing has found survives a download and a deletion', async () => {
    const { a, b, settle } = await aged({ doc: 'base', gone: 'base' })
    a.write({ doc: 'by a' })
    a.remove('gone')
    await a.once()
    missSample()
    freezeMetadata(b, 'doc', 'gone')
    b.write({ doc: 'by b', gone: 'by b' })
    await b.once()
    endInterception()
    expect(await settle()).toEqual({ doc: 'by a', 'doc.conflict-peer2-v2': 'by b', gone: 'by b' })
  })
})

describe.runIf(isLinux)('names', () => {
  const [nfc, nfd] = ['caf\u00e9', 'cafe\u0301']

  test('a name in another Unicode form is the same object, and keeps its spelling', async () => {
    const { a, b, objects } = await team({ [`${nfd}/${nfd}`]: 'base' })
    b.write({ [`${nfc}/${nfc}`]: 'edit', [`${nfc}/new`]: 'new' })
    await b.once()
    await a.once()
    expect(a.tree()).toEqual({ [`${nfd}/${nfd}`]: 'edit', [`${nfd}/new`]: 'new' })
    a.rename(nfd, nfc)
    expect(await a.once()).toMatchObject({ state: 'up to date' })
    expect(await objects()).toEqual({ [`${nfc}/${nfc}`]: 2, [`${nfc}/new`]: 1 })
  })

  test('two forms of one name are reported and left alone, until one is renamed', async () => {
    const { a, b, objects, settle } = await team({ [nfc]: 'base' })
    a.write({ [nfd]: 'twin' })
    b.write({ [nfc]: 'by b' })
    await b.once()
    const skipped = [{ path: nfc, reason: expect.stringMatching(/Unicode form/) }]
    expect(await a.once()).toMatchObject({ state: 'incomplete', skipped })
    expect([a.tree(), await objects()]).toEqual([{ [nfc]: 'base', [nfd]: 'twin' }, { [nfc]: 2 }])
    a.rename(nfd, 'other')
    expect(await settle()).toEqual({ [nfc]: 'by b', other: 'twin' })
  })

  test('of two names that differ in case, a disk that ignores case gets one and reports the other', async () => {
    const { a, b, objects } = await team()
    a.write({ readme: 'lower', README: 'upper', 'dir/1': '1', 'DIR/2': '2' })
    await a.once()
    intercept('existsSync', (exists, path) => basename(path) === 'MARK' || exists())
    for (const _ of [1, 2]) {
      const { state, skipped } = await b.once()
      expect(state).toBe('incomplete')
      expect([...Object.keys(b.tree()), ...skipped.map(({ path }) => path)].sort()).toEqual(
        Object.keys(a.tree()).sort(),
      )
      expect(skipped.map(({ reason }) => /cannot tell/.test(reason))).toEqual([true, true])
    }
    expect(a.tree()).toMatchObject(b.tree())
    expect(Object.values(await objects())).toEqual([1, 1, 1, 1])
  })

  test('what the store cannot hold is reported, and the rest goes up', async () => {
    const { a, objects } = await team()
    const deep = Array(5).fill('d'.repeat(250)).join('/')
    a.write({ fine: 'x', 'new\nline': 'x', [`${deep}/f`]: 'x', '...': 'x', 'a\\b': 'x', 'Icon\r': 'x' })
    fs.writeFileSync(Buffer.concat([Buffer.from(a.path('latin')), Buffer.of(0xe9)]), 'x')
    execFileSync('mkfifo', [a.path('pipe')])
    const { state, skipped } = await a.once()
    expect(state).toBe('incomplete')
    expect(skipped.map(({ reason }) => reason)).toEqual(
      [/too long/, /not UTF-8/, /control character/, /not a file/].map((reason) =>
        expect.stringMatching(reason),
      ),
    )
    expect(Object.keys(await objects())).toEqual(['...', 'a\\b', 'fine'])
  })

  test('a rename to such a name deletes nothing for others', async () => {
    const { a, b, settle } = await team({ keep: 'k', 'dir/sub/f': 'f', file: 'g' })
    const garbled = Buffer.concat([Buffer.from(a.path('latin')), Buffer.of(0xe9)])
    a.rename('dir', 'dir\r')
    fs.renameSync(a.path('file'), garbled)
    expect(await a.once()).toMatchObject({ state: 'incomplete', skippedCount: 4, deletedInStore: 0 })
    a.rename('dir\r', 'fixed')
    fs.rmSync(garbled)
    expect(await a.once()).toMatchObject({ renamed: 1, deletedInStore: 1 })
    await settle()
    expect(b.tree()).toEqual({ keep: 'k', 'fixed/sub/f': 'f' })
  })

  test('a file and a folder that put gave one name are reported, and neither object is touched', async () => {
    const { a, store, name, objects } = await team()
    await store.put(name('x'), 'file')
    await store.put(name('x/y'), 'inner')
    expect(await a.once()).toMatchObject({ state: 'incomplete', skipped: [{ path: 'x' }] })
    expect([a.tree(), await objects()]).toEqual([{ 'x/y': 'inner' }, { x: 1, 'x/y': 1 }])
  })
})

describe('a member that was away for long', () => {
  const tree = { keep: 'k', old: 'old', 'dir/old': 'old', edited: 'base' }
  const expected = { keep: 'k', edited: 'edit', new: 'new' }

  async function moveOn({ a }) {
    a.remove('old', 'dir')
    a.write({ edited: 'edit', new: 'new' })
    await a.once()
  }

  test.each([
    [
      'all its files were copied, with new times',
      (b) => {
        fs.renameSync(b.directory, `${b.directory}-old`)
        fs.cpSync(`${b.directory}-old`, b.directory, { recursive: true })
      },
    ],
    [
      'its folder was moved',
      (b) => {
        fs.renameSync(b.directory, `${b.directory}-moved`)
        b.directory += '-moved'
      },
    ],
    [
      'its folder was removed from sync, and lost a file',
      async (b) => {
        await b.leave()
        b.remove('keep')
      },
    ],
  ])('brings nothing back, though %s', async (_, meanwhile) => {
    const members = await team(tree)
    await meanwhile(members.b)
    await moveOn(members)
    await members.b.restart()
    expect(await members.settle()).toEqual(expected)
  })

  test('nor a file that was deleted before the feed ever named it', async () => {
    const { a, store, name } = await team()
    a.write({ brief: 'x' })
    a.next('put', async (put) => {
      const result = await put()
      await store.remove(name('brief'))
      return result
    })
    await a.once()
    expect(a.tree()).toEqual({})
  })

  test.each([
    [
      'pauses, and --restore',
      async (b, putBack) => {
        putBack()
        expect(await b.once()).toMatchObject(paused(/earlier state/))
        await b.resume('restore')
      },
    ],
    ['while it was removed from sync', (b, putBack) => b.leave().then(putBack)],
    [
      'after it was removed and synced again still pauses, and --restore',
      async (b, putBack) => {
        await b.leave()
        await b.once()
        putBack()
        expect(await b.once()).toMatchObject(paused(/earlier state/))
        await b.resume('restore')
      },
    ],
  ])('a folder that was put back from a backup %s undoes nobody', async (_, story) => {
    const members = await team({ ...tree, brief: 'early' })
    const { a, b, settle } = members
    fs.cpSync(b.directory, `${b.directory}-backup`, { recursive: true })
    a.write({ brief: 'late' })
    await moveOn(members)
    await b.once()
    b.remove('brief')
    await b.once()
    await story(b, () => {
      fs.rmSync(b.directory, { recursive: true })
      fs.renameSync(`${b.directory}-backup`, b.directory)
    })
    const copies = { 'edited.conflict-peer2-v2': 'base', 'brief.conflict-peer2-v0': 'early' }
    expect(await settle()).toEqual({ ...expected, ...copies })
  })
})

test.each([
  ['an edit', (a) => [a.write({ doc: 'third' }), a.once()][1], 'third'],
  ['--verify', (a) => a.once({ verify: true }), 'second'],
])('after the store has gone back, %s saves what only the folder has', async (_, notice, text) => {
  const { a, stored } = await team({ doc: 'first' })
  a.write({ doc: 'second' })
  // The store acknowledges a write and then has never heard of it, as after a forced repair.
  a.next('put', async (_put, _name, open) => {
    for await (const _ of open());
    return { version: 2, size: 6 }
  })
  expect(await a.once()).toMatchObject({ state: 'up to date' })
  expect(await notice(a)).toMatchObject({ state: 'up to date' })
  expect([await stored('doc'), await stored('doc.conflict-peer1-v1')]).toEqual(['first', text])
})

describe.runIf(isPosix)('nothing from the store leads out of the folder', () => {
  function outsideOf(laptop) {
    const outside = `${laptop.directory}-outside`
    fs.mkdirSync(outside)
    fs.writeFileSync(join(outside, 'victim'), 'untouched')
    return outside
  }

  test('not a name under a link, nor a file in place of one', async () => {
    const { a, store, name, objects } = await team()
    const outside = outsideOf(a)
    const attributes = { sync: '1', type: 'link' }
    await store.put(name('door'), outside, { attributes })
    await store.put(name('alias'), join(outside, 'victim'), { attributes })
    await a.once()
    await store.put(name('door/victim'), 'overwritten')
    await store.put(name('alias'), 'overwritten')
    expect(await a.once()).toMatchObject({ state: 'incomplete', skipped: [{ path: 'door/victim' }] })
    expect(a.tree()).toEqual({ door: `-> ${outside}`, alias: 'overwritten' })
    expect(treeOf(outside)).toEqual({ victim: 'untouched' })
    expect(await objects()).toEqual({ door: 1, 'door/victim': 1, alias: 2 })
  })

  test('not a folder that becomes a link during the download', async () => {
    const { a, b } = await team({ keep: 'k', 'dir/victim': 'x' })
    const outside = outsideOf(b)
    a.write({ 'dir/planted': 'text' })
    await a.once()
    duringDownload(b, () => [b.remove('dir'), b.write({ dir: `-> ${outside}` })])
    expect(await b.once()).toMatchObject({ state: 'paused' })
    await b.resume('delete')
    expect(treeOf(outside)).toEqual({ victim: 'untouched' })
    expect(b.tree()['dir/planted']).toBe('text')
  })

  test("not a name among sync's own files, nor odd attributes", async () => {
    const { a, store, name } = await team()
    for (const path of ['.rwmeshignore', '.RWMESH/x', 'sub/.rwmesh/x']) await store.put(name(path), '*')
    await store.put(name('future'), 'x', { attributes: { sync: '2' } })
    await store.put(name('nul'), 'a\0b', { attributes: { sync: '1', type: 'link' } })
    await store.put(name('odd'), 'x', {
      attributes: { sync: '1', type: 'folder', mtime: 'NaN', author: '/../..' },
    })
    await store.put(name('odd/inner'), 'y')
    const { skipped } = await a.once()
    expect(skipped.map(({ path }) => path)).toEqual([
      '.RWMESH/x',
      '.rwmeshignore',
      'future',
      'nul',
      'sub/.rwmesh/x',
    ])
    expect(a.tree()).toEqual({ 'odd/inner': 'y', 'odd.conflict-_.._..-v1': 'x' })
    expect(fs.existsSync(a.path('.rwmeshignore'))).toBe(false)
  })
})
