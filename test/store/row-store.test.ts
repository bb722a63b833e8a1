import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import fc from 'fast-check'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import '../../node/os/shim.ts'
import { Database } from '../../node/disk/database.ts'
import { logFilesOf, RowLog } from '../../node/disk/row-log.ts'
import { copyRows, RowStore } from '../../node/disk/row-store.ts'
import * as writing from '../../node/os/write-all.ts'
import { openSolo } from '../crash/solo.js'

const PAGE = 4096
const MIB = 2 ** 20
const full = () => Object.assign(new Error('full'), { code: 'ENOSPC' })
const put = (key, text) => ({ key, value: Buffer.from(text) })
const contentsOf = (rows) =>
  Object.fromEntries(rows.keys('', '', Infinity).map((key) => [key, `${rows.get(key)}`]))

vi.mock('../../node/os/write-all.ts', { spy: true })
afterEach(() => {
  vi.useRealTimers()
  vi.restoreAllMocks()
})

function newPath() {
  const folder = fs.mkdtempSync(join(tmpdir(), 'rwmesh-rows-'))
  onTestFinished(() => fs.rmSync(folder, { recursive: true }))
  return join(folder, 'rows.mdb')
}

/** Saves only when its log is long, or when a test moves the clock. */
function open(path = newPath()) {
  if (!vi.isFakeTimers()) vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  const rows = new RowStore(path)
  let closing
  const close = () => {
    closing ??= rows.close()
    return closing
  }
  onTestFinished(close)
  return { rows, path, close }
}

/** What a crash at this moment would leave, after `harm` has had its way with it. */
async function afterCrash(path, harm = (_copy) => {}) {
  const copy = newPath()
  await copyRows(path, copy)
  harm(copy)
  return open(copy)
}

/** The clock keeps moving: a timer that fires while the last save is still ending only sets the next timer. */
async function untilSaved(path) {
  do await vi.advanceTimersByTimeAsync(2000)
  while (logFilesOf(path).length > 0)
}

test('rows read as a sorted map does, through saves, stops and crashes', async () => {
  const prefix = fc.constantFrom('', 'a/', 'a/1', 'b/', 'ab/')
  const key = fc.tuple(fc.constantFrom('a/', 'b/', 'ab/'), fc.nat(14)).map((parts) => parts.join(''))
  const changes = fc.array(fc.tuple(key, fc.option(fc.string(), { freq: 3 })), { maxLength: 12 })
  const step = fc.tuple(
    changes,
    fc.constantFrom('', '', '', 'save', 'stop', 'crash'),
    prefix,
    fc.nat(9),
    fc.nat(6),
  )
  const property = fc.asyncProperty(fc.array(step, { minLength: 8 }), fc.boolean(), async (steps, isLong) => {
    let store = open()
    const model = new Map(Array.from({ length: isLong ? 300 : 0 }, (_, index) => [`a/${index}`, 'old']))
    await store.rows.commit([...model].map(([key, text]) => put(key, text)))
    for (const [changes, event, prefix, from, limit] of steps) {
      await store.rows.commit(changes.map(([key, text]) => (text === null ? { key } : put(key, text))))
      for (const [key, text] of changes) text === null ? model.delete(key) : model.set(key, text)
      if (event === 'save') await untilSaved(store.path)
      if (event === 'stop') store = await store.close().then(() => open(store.path))
      if (event === 'crash') store = await afterCrash(store.path).finally(store.close)

      expect(store.rows.hasLostCommits).toBe(false)
      const wanted = [...model.keys()].filter((key) => key.startsWith(prefix) && key >= prefix + from).sort()
      expect(store.rows.keys(prefix, prefix + from, limit)).toEqual(wanted.slice(0, limit))
      expect(contentsOf(store.rows)).toEqual(Object.fromEntries(model))
    }
    await store.close()
  })
  await fc.assert(property, { numRuns: 30 })
})

test('a commit shows only once it is durable, and one that lands during a save outlives that', async () => {
  const { rows, path } = open()
  const committing = rows.commit([put('a/1', 'first')])
  expect(rows.get('a/1')).toBeUndefined()
  await committing

  const { save } = Database.prototype
  vi.spyOn(Database.prototype, 'save').mockImplementationOnce(async function (...args) {
    await Promise.all([save.apply(this, args), rows.commit([put('a/1', 'second')])])
  })
  const [first] = logFilesOf(path)
  await vi.advanceTimersByTimeAsync(2000)
  while (fs.existsSync(first)) await new Promise(setImmediate)
  expect(contentsOf(rows)).toEqual({ 'a/1': 'second' })
  expect(contentsOf((await afterCrash(path)).rows)).toEqual({ 'a/1': 'second' })
})

test('a commit is saved even if its timer fires while the save before it is still ending', async () => {
  const { rows, path } = open()
  const ending = Promise.withResolvers()
  const { cut } = RowLog.prototype
  vi.spyOn(RowLog.prototype, 'cut').mockImplementationOnce(function () {
    const removeFiles = cut.call(this)
    return () => removeFiles().then(() => ending.promise)
  })
  await rows.commit([put('a/1', 'first')])
  await untilSaved(path)
  await rows.commit([put('a/2', 'second')])
  await vi.advanceTimersByTimeAsync(2000)
  expect(logFilesOf(path)).toHaveLength(1)
  ending.resolve()
  await untilSaved(path)
  expect(contentsOf((await afterCrash(path)).rows)).toEqual({ 'a/1': 'first', 'a/2': 'second' })
})

test('a torn or rotten entry ends the log, and what stood behind it never comes back', async () => {
  const { rows, path } = open()
  for (const text of ['1', '2', '3']) await rows.commit([put(`a/${text}`, text), put('b/last', text)])
  const cutAt = (length) => (copy) => fs.truncateSync(logFilesOf(copy)[0], length)
  const flipAt = (at) => (copy) => {
    const [file] = logFilesOf(copy)
    fs.writeFileSync(
      file,
      fs.readFileSync(file).map((byte, index) => (index === at ? byte ^ 1 : byte)),
    )
  }
  for (const harm of [0, 3, 7, 13, 15, 30].flatMap((at) => [cutAt(PAGE + at), flipAt(PAGE + at)])) {
    const harmed = await afterCrash(path, harm)
    expect(contentsOf(harmed.rows)).toEqual({ 'a/1': '1', 'b/last': '1' })
    // Only rot leaves the third entry behind.
    expect(harmed.rows.hasLostCommits).toBe(fs.statSync(logFilesOf(harmed.path)[0]).size > 2 * PAGE)
    await harmed.rows.commit([put('b/last', 'new')])
    const { rows: later } = await afterCrash(harmed.path)
    expect([contentsOf(later), later.hasLostCommits]).toEqual([{ 'a/1': '1', 'b/last': 'new' }, false])
  }
})

test('a log is not played onto a database that was lost or put back, which would hide that', async () => {
  const { rows, path } = open()
  await rows.commit([put('a/1', 'kept')])
  await untilSaved(path)
  const backup = fs.readFileSync(path)
  await rows.commit([put('a/2', 'forgotten')])
  await untilSaved(path)
  await rows.commit([put('run/count', '3')])

  expect(contentsOf((await afterCrash(path, fs.rmSync)).rows)).toEqual({})
  const restored = await afterCrash(path, (copy) => fs.writeFileSync(copy, backup))
  expect(contentsOf(restored.rows)).toEqual({ 'a/1': 'kept' })
  await restored.close()
  const { rows: reopened } = open(restored.path)
  expect(reopened.hasLostCommits).toBe(true)
  await reopened.commit([put('meta/noted', 'yes')])
  expect(logFilesOf(restored.path)).toEqual([])
})

test('with no room for the log, commits go straight to the database', async () => {
  const { rows, path } = open()
  await rows.commit([put('a/1', 'logged'), put('a/2', 'logged')])
  vi.mocked(writing.writeAll).mockRejectedValueOnce(full())
  await rows.commit([{ key: 'a/1' }])
  expect(logFilesOf(path)).toEqual([])
  await rows.commit([put('a/3', 'logged')])
  for (const each of [rows, (await afterCrash(path)).rows])
    expect([contentsOf(each), each.hasLostCommits]).toEqual([{ 'a/2': 'logged', 'a/3': 'logged' }, false])
})

test('a commit that failed does not take the place of a later one', async () => {
  const { rows, path } = open()
  await rows.commit([put('a/1', 'first')])
  const { writeAll } = await vi.importActual('../../node/os/write-all.ts')
  vi.mocked(writing.writeAll).mockImplementationOnce((...args) =>
    writeAll(...args).then(() => Promise.reject(full())),
  )
  vi.spyOn(Database.prototype, 'save').mockRejectedValueOnce(full())
  await expect(rows.commit([put('a/1', 'failed'), put('a/2', 'failed')])).rejects.toThrow('full')
  await rows.commit([put('a/3', 'later')])
  for (const each of [rows, (await afterCrash(path)).rows])
    expect(contentsOf(each)).toEqual({ 'a/1': 'first', 'a/3': 'later' })
})

function failNextCommitAfterItLands() {
  const { save } = Database.prototype
  vi.mocked(writing.writeAll).mockRejectedValueOnce(full())
  vi.spyOn(Database.prototype, 'save').mockImplementationOnce(function (...args) {
    return save.apply(this, args).then(() => Promise.reject(full()))
  })
}

test('a direct commit that lands, and is reported to have failed, is not torn and hides no later one', async () => {
  const { rows, path } = open()
  await rows.commit([put('a/0', 'first')])
  failNextCommitAfterItLands()
  await expect(rows.commit([put('a/0', 'in doubt'), put('a/1', 'in doubt')])).rejects.toThrow('full')
  for (const key of ['a/2', 'a/3']) await rows.commit([put(key, 'later')])
  expect(contentsOf((await afterCrash(path)).rows)).toEqual({
    'a/0': 'first',
    'a/2': 'later',
    'a/3': 'later',
  })
})

test('a direct commit that is reported to have failed stays undone, even if no other follows', async () => {
  const { rows, path } = open()
  failNextCommitAfterItLands()
  await expect(rows.commit([put('a/1', 'in doubt')])).rejects.toThrow('full')
  await rows.close()
  expect(contentsOf(open(path).rows)).toEqual({})
})

test('a log file that fails to close is not written to again', async () => {
  const { rows, path } = open()
  await rows.commit([put('a/1', 'first')])
  const [[descriptor]] = vi.mocked(writing.writeAll).mock.calls.slice(-1)
  vi.mocked(writing.writeAll).mockImplementationOnce(async () => {
    fs.closeSync(descriptor)
    throw full()
  })
  await rows.commit([put('a/2', 'second')])
  await rows.commit([put('a/3', 'third')])
  expect(Object.values(contentsOf((await afterCrash(path)).rows))).toEqual(['first', 'second', 'third'])
})

test('while the database cannot grow, the log is bounded and loses nothing', async () => {
  const { rows, path } = open()
  const save = vi.spyOn(Database.prototype, 'save').mockRejectedValue(full())
  const commit = (index) => rows.commit([{ key: `a/${index}`, value: Buffer.alloc(MIB, index) }])
  for (let index = 0; index < 24; index++) await commit(index)
  await expect(commit(24)).rejects.toMatchObject({ code: 'ENOSPC' })
  expect((await afterCrash(path)).rows.keys('a/', 'a/', 99)).toHaveLength(24)

  save.mockRestore()
  await commit(24)
  await untilSaved(path)
  expect(rows.keys('a/', 'a/', 99).map((key) => `a/${rows.get(key)[MIB - 1]}`)).toEqual(
    rows.keys('a/', 'a/', 99),
  )
  expect(rows.keys('a/', 'a/', 99)).toHaveLength(25)
})

test('a peer whose log has a gap does not vote, also after another restart', async () => {
  const directory = dirname(newPath())
  const votes = async () => {
    const { member, close } = await openSolo(directory)
    return (await member.status().finally(close)).canWrite
  }
  expect(await votes()).toBe(true)
  fs.writeFileSync(join(directory, 'rows.mdb-wal-00000000000009'), '')
  expect([await votes(), await votes()]).toEqual([false, false])
})
