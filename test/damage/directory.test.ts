import * as fs from 'node:fs'
import * as promises from 'node:fs/promises'
import { join } from 'node:path'
import { afterEach, beforeAll, expect, test, vi } from 'vitest'
import '../../node/os/shim.ts'
import { Database } from '../../node/disk/database.ts'
import { openDirectory } from '../../node/disk/directory.ts'
import { freeLeftovers } from '../../node/disk/leftovers.ts'
import { tryInChild } from '../../node/disk/lmdb-trial.ts'
import { logFilesOf } from '../../node/disk/row-log.ts'
import { listSetAside, readIncidents } from '../../node/disk/set-aside.ts'
import { silentLog } from '../../node/os/system.ts'
import { wholeBody } from '../../protocol/peer/bodies.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { useFolder } from '../cli/support.ts'
import { SOLO } from '../crash/solo.js'

vi.mock('node:fs/promises', { spy: true })
// The child has tests of its own, and would take most of the time of these.
vi.mock('../../node/disk/lmdb-trial.ts', () => ({ tryInChild: vi.fn(async () => ({ outcome: 'passed' })) }))
afterEach(() => vi.resetAllMocks())

const folder = useFolder()
const ROWS = 200
const idOf = (index: number) => index.toString(16).padStart(32, '0')
const failure = (code: string) => Object.assign(new Error(code), { code })
const open = (directory: string) => openDirectory(directory, 'solo', SOLO)
let copies = 0

/** A directory as a clean stop left it, or as a kill did, with three entries in its log. */
function copyOf(state: 'stopped' | 'killed') {
  const directory = join(folder, `copy-${++copies}`)
  fs.cpSync(join(folder, state), directory, { recursive: true })
  return { directory, rows: join(directory, 'rows.mdb') }
}

async function stateOf(directory: string) {
  const { disk, close } = await open(directory)
  const { meta, runs } = openTables(disk)
  const state = {
    votes: !meta.has('rebuilding'),
    rows: runs.keys(Infinity).filter((key) => runs.intact(key)).length,
  }
  await close()
  return state
}

function edit(path: string, change: (bytes: Buffer) => unknown) {
  const bytes = fs.readFileSync(path)
  change(bytes)
  fs.writeFileSync(path, bytes)
}

/** Changes the last digit of a key, which keeps the order. */
const changeKey = (path: string) =>
  edit(path, (bytes) => bytes.write('g', bytes.lastIndexOf(`run/${idOf(0x5f)}`) + 35))

beforeAll(async () => {
  const directory = join(folder, 'stopped')
  const addRows = (disk, from: number, count: number) =>
    disk.commit(
      Array.from({ length: count }, (_, index) =>
        openTables(disk).runs.put(idOf(from + index), { value: 1 }),
      ),
    )
  const first = await open(directory)
  await addRows(first.disk, 0, ROWS - 3)
  await first.close()
  vi.useFakeTimers({ toFake: ['setTimeout'] })
  const second = await open(directory)
  for (const index of [3, 2, 1]) await addRows(second.disk, ROWS - index, 1)
  fs.cpSync(directory, join(folder, 'killed'), { recursive: true })
  vi.useRealTimers()
  await second.close()
})

test.each([
  ['rows.mdb-lock', 'stopped'],
  ['rows.mdb-last', 'killed'],
  ['rows.mdb-checked', 'stopped'],
  ['manifest.json', 'killed'],
])('noise in %s costs no row and no vote', async (file, state) => {
  const { directory } = copyOf(state)
  edit(join(directory, file), (bytes) => bytes.fill('noise'))
  expect(await stateOf(directory)).toEqual({ votes: true, rows: ROWS })
  expect(await listSetAside(directory)).toEqual([])
})

test.each([
  ['a key has changed', 'killed', changeKey, ROWS - 1],
  ['the database is missing', 'stopped', fs.rmSync, 0],
  ['the database is empty', 'killed', fs.truncateSync, 3],
  ['the log is missing', 'killed', (rows) => fs.rmSync(logFilesOf(rows)[0]), ROWS - 3],
  ['the log has lost its end', 'killed', (rows) => fs.truncateSync(logFilesOf(rows)[0], 8192), ROWS - 1],
  [
    'an older database is back',
    'stopped',
    (rows) => fs.cpSync(join(folder, 'killed/rows.mdb'), rows),
    ROWS - 3,
  ],
])('when %s, the peer keeps what is left and does not vote', async (_, state, harm, rows) => {
  const copy = copyOf(state)
  harm(copy.rows)
  for (const _start of [1, 2]) expect(await stateOf(copy.directory)).toEqual({ votes: false, rows })
  expect(await readIncidents(copy.directory)).toMatchObject([{ file: 'rows.mdb', remedy: 'rebuild' }])
})

test('a log that the disk cannot read is set aside too', async () => {
  const { directory } = copyOf('killed')
  vi.mocked(promises.readFile).mockImplementation(async (path, encoding) => {
    if (path.includes('-wal-')) throw failure('EIO')
    return fs.readFileSync(path, encoding)
  })
  expect(await stateOf(directory)).toEqual({ votes: false, rows: ROWS - 3 })
})

test('a start that is cut short while it replaces the database loses no more rows, and gains no vote', async () => {
  for (const renames of [0, 1, 2]) {
    const { directory, rows } = copyOf('killed')
    changeKey(rows)
    const damaged = fs.readFileSync(rows)
    for (let done = 0; done < renames; done++)
      vi.mocked(promises.rename).mockImplementationOnce(async (from, to) => fs.renameSync(from, to))
    vi.mocked(promises.rename).mockRejectedValueOnce(failure('EINTR'))
    await expect(open(directory)).rejects.toThrow(/rows\.mdb is damaged.*"rwmesh run --detach"/)
    expect(await stateOf(directory)).toEqual({ votes: false, rows: ROWS - 1 })
    const kept = (await listSetAside(directory)).map((each) => join(each, 'rows.mdb')).filter(fs.existsSync)
    expect(kept.map((file) => fs.readFileSync(file).equals(damaged))).toEqual([true])
  }
})

test('with no room for a copy, the only peer of a store leaves its database where it is', async () => {
  const { directory, rows } = copyOf('stopped')
  changeKey(rows)
  const save = vi.spyOn(Database.prototype, 'save').mockRejectedValue(failure('ENOSPC'))
  await expect(open(directory)).rejects.toThrow(/rows\.mdb is damaged.*ENOSPC.*make room/)
  // Each try is with the rows, and none with an empty database.
  expect(save.mock.calls.filter(([saved]) => [...saved].length < ROWS - 1)).toEqual([])
  save.mockRestore()
  expect(await stateOf(directory)).toEqual({ votes: false, rows: ROWS - 1 })
})

test('only a clean stop with no fault before it spares the next start the child', async () => {
  const { directory } = copyOf('stopped')
  const childrenOfAStart = async () => {
    vi.mocked(tryInChild).mockClear()
    await stateOf(directory)
    return vi.mocked(tryInChild).mock.calls.length
  }
  expect([await childrenOfAStart(), await childrenOfAStart()]).toEqual([1, 0])

  const { disk, close } = await open(directory)
  const get = vi.spyOn(Database.prototype, 'get').mockImplementationOnce(() => {
    throw failure('EIO')
  })
  expect(() => disk.get('run/')).toThrow('EIO')
  get.mockRestore()
  await expect
    .poll(() => readIncidents(directory), { timeout: 60_000 })
    .toMatchObject([{ remedy: 'restart' }])
  await close()
  expect([await childrenOfAStart(), await readIncidents(directory)]).toEqual([1, []])
})

/** A directory with a database set aside, three files that rows name, one that is not ours, and three strays. */
async function withLeftovers() {
  const { directory, rows } = copyOf('stopped')
  changeKey(rows)
  const { disk, strays, close } = await open(directory)
  const { bodies, deltas, parcels } = openTables(disk)
  await disk.commit([
    parcels.put(idOf(5), { sender: 'ann' }),
    bodies.put(idOf(9), wholeBody(idOf(1), false, { writeId: idOf(1), length: 1 }, 1)),
    deltas.put(idOf(2), { writeId: idOf(2) }),
  ])
  const named = ['.DS_Store', idOf(1), `${idOf(2)}-cut`, `${idOf(5)}.parcel`]
  const all = [...named, idOf(3), `${idOf(4)}-cut`, `${idOf(1)}.parcel`].sort()
  for (const file of all) fs.writeFileSync(join(directory, 'files', file), 'bytes')
  const free = (peers: object[], meanwhile = async () => {}) => {
    const status = () => meanwhile().then(() => ({ self: 'self', code: { r: 2 }, peers }))
    return freeLeftovers({ directory, strays, status, log: silentLog }, new AbortController().signal)
  }
  const left = async () => [
    fs.readdirSync(join(directory, 'files')).sort(),
    (await listSetAside(directory)).length,
  ]
  return { disk, close, free, left, named, all }
}

const voter = (name: string) => ({ name, reachable: true })
const WHOLE = ['self', 'ann', 'bob'].map(voter)
const WAITING = [{ ...voter('self'), rebuilding: true }, voter('ann'), voter('bob')]
const withFreeBytes = (bavail: number) => vi.mocked(promises.statfs).mockResolvedValue({ bavail, bsize: 1 })

test('leftovers go only once the peer is whole and r others vote', async () => {
  const { close, free, left, named, all } = await withLeftovers()
  withFreeBytes(2 ** 40)
  for (const peers of [WAITING, [voter('self')], [voter('self'), voter('ann'), { name: 'bob' }]])
    expect([await free(peers), await left()]).toEqual([false, [all, 1]])
  expect([await free(WHOLE), await left()]).toEqual([true, [named, 0]])
  await close()
})

test('stray files make room for a rebuild that r others can do, and the damaged database stays', async () => {
  const { close, free, left, named, all } = await withLeftovers()
  withFreeBytes(1000)
  expect([await free(WAITING.slice(0, 2)), await left()]).toEqual([false, [all, 1]])
  expect([await free(WAITING), await left()]).toEqual([false, [named, 1]])
  await close()
})

test('a file stays if an upload takes its name during the search, or a corrupt row may name it', async () => {
  const { disk, close, free, left, named } = await withLeftovers()
  const writes = [() => disk.write(idOf(3), 0, [Buffer.from('new')])]
  await free(WHOLE, async () => writes.pop()?.())
  expect(await left()).toEqual([[...named, idOf(3)].sort(), 0])
  await disk.commit([{ key: `body/${idOf(9)}`, value: Buffer.from('corrupt') }])
  await expect(free(WHOLE)).rejects.toThrow(/checksum/)
  expect(await left()).toEqual([[...named, idOf(3)].sort(), 0])
  await close()
})
